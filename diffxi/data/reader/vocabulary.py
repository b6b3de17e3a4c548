"""The headings that vendors and people use, as `cells.word` spells them.

Supporting another vendor should mean adding words here, and no code elsewhere.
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
    "close closelast closeprice closingprice pxlast last lastprice price prices prc dlyprc mthprc "
    "prccd prccm nav schluss schlusskurs kurs zuletzt cloture dernier cierre ultimo zamkniecie"
)
LOG_RETURNS = _words("logreturn logreturns logret")
FORECASTS = _words("forecast estimate muhat mu expectedreturn prediction alpha")
# Negative marks the average of bid and ask, and zero no price.
SIGNED_PRICES = _words("prc dlyprc mthprc")

# In order of preference: total returns come before prices that ignore dividends.
VALUE_FIELDS = [*RETURNS, *ADJUSTED_PRICES, *LOG_RETURNS, "retx", *PRICES]
FIELDS = frozenset(
    VALUE_FIELDS
    + _words(
        "open high low volume vol change changepct chgpct1d dividend dividends stocksplits "
        "capitalgains openint pxopen pxhigh pxlow pxvolume bid ask vwap marketcap shrout adjopen "
        "adjhigh adjlow adjvolume eroffnung erster hoch tief volumen ouverture apertura maximo "
        "minimo otwarcie najwyzszy najnizszy wolumen"
    )
)

# In order of preference, over the column that names the assets of a long table.
ASSET_HEADINGS = _words(
    "permno asset assetid ticker symbol tic ric isin sedol cusip gvkey secid security instrument "
    "stock fund code id name series variable"
)
COUNTER_HEADING = re.compile(r"index|idx|id|no|nr|n|t|x|obs|row\w*|level\d")
SUMMARY_ROW = re.compile(
    r"(grand)?totals?|sum(me)?|mean|average|avg|median|std\w*|stdev|vol(atility)?|min|max|count"
)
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
