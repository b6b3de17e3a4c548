"""The headings that vendors and people use, as `cells.word` spells them.

Words are the first resort. Where they fail, `fields.py` tells the fields from their values.
"""

import re
from functools import lru_cache

from diffxi.data.reader.cells import word


def _words(text: str) -> list[str]:
    return text.split()


RETURNS = _words(
    "ret mthret dlyret totalreturn return returns simplereturn dailyreturn monthlyreturn "
    "daytodaytotreturngrossdvds trt1m rendite rendement"
)
ADJUSTED_PRICES = _words(
    "adjclose adjustedclose closeadj adjusted adjprice adjustedprice totreturnindexgrossdvds"
)
PRICES = _words(
    "close closelast closeprice closingprice pxlast last lastprice latest price prices prc dlyprc "
    "mthprc prccd prccm nav schluss schlusskurs kurs zuletzt cloture dernier cierre ultimo "
    "fechamento zamkniecie 收盘 收盘价 終値"
)
LOG_RETURNS = _words("logreturn logreturns logret")
FORECASTS = _words("forecast estimate muhat mu expectedreturn prediction alpha score signal")
# Negative marks the average of bid and ask, and zero no price.
SIGNED_PRICES = _words("prc dlyprc mthprc")
# CRSP keeps what a share paid as it left the exchange apart from that period's return.
DELISTING_RETURNS = {"ret": ["dlret"], "retx": ["dlretx"]}
OF_DELISTING = _words("dlret dlretx dlstcd")
# A day's change need not be a row's, so beside prices these count only if they agree with them.
_CHANGES = _words("pctchg pctchange changepct chgpct1d 涨跌幅")

# In order of preference: total returns come before prices that ignore dividends.
VALUE_FIELDS = [*RETURNS, *ADJUSTED_PRICES, *LOG_RETURNS, "retx", *PRICES, *_CHANGES]
LEVEL_FIELDS = frozenset(
    ADJUSTED_PRICES
    + PRICES
    + _words(
        "open high low volume vol dividend dividends stocksplits capitalgains openint pxopen "
        "pxhigh pxlow pxvolume bid ask vwap marketcap shrout adjopen adjhigh adjlow adjvolume "
        "eroffnung erster hoch tief volumen ouverture apertura abertura maximo minimo maxima "
        "minima otwarcie najwyzszy najnizszy wolumen 开盘 最高 最低 成交量 始値 高値 安値 出来高"
    )
)
FIELDS = LEVEL_FIELDS | {*VALUE_FIELDS, "change", "dlret", "dlretx"}

# What a forecast is judged against: Qlib's label, say.
OUTCOME = re.compile(
    r"label\d*|y|ytrue|actual|reali[sz]ed(ret\w*)?|(fwd|forward|next|future)ret\w*"
)

# In order of preference, over the column that names the assets of a long table.
ASSET_CODES = _words("permno asset assetid ticker symbol tic ric isin sedol cusip gvkey secid")
_OF_ASSET = "(holding|constituent|component|security|sec|stock|asset|instrument|investment|company"
_OF_ASSET += "|issuer|emittenten|bloomberg|bbg|local|product|wertpapier)"
_CODE_HEADINGS = [
    *ASSET_CODES,
    rf"{_OF_ASSET}?(ticker|symbol|symbool)(symbol|code|cusip|isin)?",
    rf"{_OF_ASSET}?(isin|cusip|sedol|ric|wkn|figi)(code|no|number)?|{_OF_ASSET}(code|id|identifier)",
]
_ASSET_HEADINGS = [
    *_CODE_HEADINGS,
    *_words("security instrument stock fund code id identifier name assets tickers factor"),
    *_words("factor[i1] series variable (fund|etf|index)(ticker|symbol|isin) holdings?"),
    rf"({_OF_ASSET}|fund)(name|description)?|description|bezeichnung",
]
_ASSET_HEADING = re.compile("|".join(f"(?P<rank{i}>{h})" for i, h in enumerate(_ASSET_HEADINGS)))
LAST_CODE_RANK = len(_CODE_HEADINGS) - 1

# The roles of a desk's columns. A heading has the first role whose pattern it holds.
_BOUND = r"(weight|wt|bound|limit)?(pct|percent)?$"
_ROLES = {
    "min": f"^(min|minimum|lower|lb|floor){_BOUND}",
    "max": f"^(max|maximum|upper|ub|cap){_BOUND}",
    "cost": r"^((trading|transaction)?costs?|halfspread)?(in)?bps?$"
    r"|^((trading|transaction)?costs?|halfspread)(in)?(pct|percent)?$",
    "account": r"^(account|acct|portfolio|konto|depot|fund|index)(no|number|name|id|code|ticker)?$",
    "sector": r"sector|sektor|secteur|^(gics|sub)?industry|^group$|^assetclass$",
    "side": r"^(side|direction|longshort|ls)$",
    # Figures that stand beside a position, and are not it.
    "other": r"cost|basis|gain|loss|unreal|pl$|pnl|change|chg|begin|opening|start|previous|prior"
    r"|yield|income|dividend|accrued|return|trade|purchase|paid|einstand|charge$|outstanding|class"
    r"|score|beta|bookval|enterprise|^(face|par)(value|amount)"
    r"|(avg|average|entry|target|limit)price",
    "shares": r"^(numberof|noof|num|total|current)?(shares|sharecount|quantity|qty|units"
    r"|contracts|aantal|anzahl|stuck|quantite|cantidad)(?!.*(price|pct))",
    "price": r"price|kurs(?!wert)|koers(?!waarde)|cours|precio|^(px)?last$|^close$|^nav$|^prc$",
    "weight": r"weight|wgt|^wt?$|gewicht|poids|peso|weging|allocation|(pct|percent)of"
    r"|^(benchmark|current|actual|target|model|active)(pct)?$"
    r"|^(pct)?(portfolio|account|nav|(net)?assets|marketvalue)pct$|^pct(portfolio|nav|(net)?assets)",
    "amount": r"value|mktval|^mv|amount|marketcap|mcap|mktcap|^me$|notional|wert|waarde|valeur"
    r"|valor|betrag|balance|exposure",
}
PORTFOLIOS = _words("portfolio fund index")  # each heads either accounts or weights
SECTORS = _words("sector sectors gicssector gsector sektor secteur industry group assetclass")
# Of a column of dates that tell of each row, and of a table of trades and not of positions.
EVENT_DATE = re.compile(r"acqui|purchase|bought|open|matur|expir|exdiv|exdate|pay|settle|kauf")
OF_TRADES = re.compile(r"transaction(type|date)|proceeds|comm(ission|fee)|buysell")

_CASH_WORDS = r"cash|money market|liquidit\w+|barbestand|pending activity"
_BESIDE_CASH = r"(?-i:[A-Z]{3})|usd|eur|gbp|and|total|net|free|balances?|equivalents?|investments?"
_BESIDE_CASH += r"|funds?|sweep|account|position|other|reserves?"
SAYS_CASH = re.compile(rf"(?i)\b({_CASH_WORDS})\b")
CASH_NAME = re.compile(
    rf"(?i)[\W_]*(({_BESIDE_CASH})[\W_]+)*({_CASH_WORDS})([\W_]+({_CASH_WORDS}|{_BESIDE_CASH}))*\W*"
)
CURRENCY_NAME = re.compile(r"USD|EUR|GBP|JPY|CHF|CAD|AUD|(?i:u\.?s\.? dollars?|euros?)")
_TOTAL_WORDS = r"(sub|grand)?-?totaa?l[es]?|\w*summe|sum|gesamt\w*|合计|合計"
SAYS_TOTAL = re.compile(
    rf"(?i)\b({_TOTAL_WORDS}|net (assets?|liquidation)|portfolio|account|nav)\b"
)
TOTAL_NAME = re.compile(rf"(?i)(\w+ ){{0,3}}({_TOTAL_WORDS})( (of|for) .*| value)?:?")
COUNTER_HEADING = re.compile(r"index|idx|id|no|nr|n|t|x|obs|row\w*|level\d")
SUMMARY_ROW = re.compile(
    r"(grand)?totals?|sum(me)?|mean|average|avg|median|std\w*|stdev|vol(atility)?|min|max|count"
)
RATE_NAME = re.compile(r"(?i)\brf\b|bill|cash|risk.?free")
SAYS_RETURN = re.compile(r"(?i)(?<![a-z])ret(urn)?s?(?![a-z])")
SAYS_FORECAST = re.compile(r"(?i)forecast|estimate|expected|pred|alpha|score|signal")
_DATE_HEADING = re.compile(
    r"(observation|trade|trading|price|asof|end|names|eff|effective|val|nav|cal|data|open)?"
    r"(dates?|datum|datetime|timestamp|time|fecha)(utc|gmt)?|data|(dly|mth)?caldt|dt|ds|asof"
    r"|(month|week|quarter|year|period|day)(end|ending)?|(yy)?yymm(dd)?|yearmonth|unix|epoch"
    r"|jahr|monat|annee|mois|日付|日期"
)


def is_date_heading(name: str) -> bool:
    return _DATE_HEADING.fullmatch(word(name)) is not None


def asset_rank(name: str) -> int | None:
    """How surely a heading is that of the assets' names, from 0, or None if it is not."""
    found = _ASSET_HEADING.fullmatch(word(name))
    return int(str(found.lastgroup).removeprefix("rank")) if found else None


@lru_cache(maxsize=2**12)
def role_of(name: str) -> str | None:
    spelled = word(name[:100].replace("%", "pct"))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, spelled)), None)


def field_word(name: str) -> str:
    """A field's heading for looking up, without the number of "4. close"."""
    return word(re.sub(r"^\d\. ", "", name))
