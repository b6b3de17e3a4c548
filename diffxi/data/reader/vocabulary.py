"""The headings that vendors and people use, as `cells.word` spells them.

Words are the first resort. Where they fail, `fields.py` tells the fields from their values.
"""

import re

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

# In order of preference, over the column that names the assets of a long table.
ASSET_CODES = _words("permno asset assetid ticker symbol tic ric isin sedol cusip gvkey secid")
ASSET_HEADINGS = ASSET_CODES + _words(
    "security instrument stock fund code id name assets tickers factor series variable"
)
WEIGHTS = _words(
    "weight weights weightpct weightpercent wgt wt w indexweight benchmarkweight portfolioweight "
    "targetweight benchmark ofnav ofnetassets allocation gewicht gewichtung poids peso"
)
AMOUNTS = _words(
    "amount amounts marketvalue mv mktval marketcap mcap mktcap me notional marktwert betrag"
)
QUANTITIES = _words("shares quantity qty units contracts")
SECTORS = _words("sector sectors gicssector gsector sektor secteur industry group assetclass")
COSTS = _words("costbps cost costs bps tradingcost halfspread")
LOWER_BOUNDS = _words("minweight min minimum lower lowerbound lb floor")
UPPER_BOUNDS = _words("maxweight max maximum upper upperbound ub cap")

CASH_NAME = re.compile(r"(?i)\W*(\w{3} )?cash(\W+(\w{3}|balance|(and )?(cash )?equivalents))?\W*")
TOTAL_NAME = re.compile(r"(?i)(grand |portfolio )?totals?:?|sum(me)?|gesamt")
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


def field_word(name: str) -> str:
    """A field's heading for looking up, without the number of "4. close"."""
    return word(re.sub(r"^\d\. ", "", name))
