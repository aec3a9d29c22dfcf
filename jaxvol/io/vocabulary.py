"""The words of price files: headings, months, and words for a missing value.

They are in the main European languages, Chinese, Japanese and Korean, and in the spellings of research databases.
"""

import re
import unicodedata

# Identifiers that last while an asset's ticker and name change, and the column that tells a company's issues apart.
PERMANENT = ("permno", "kypermno", "lpermno", "gvkey", "stkcd", "permid", "secid", "dscd", "infocode")
ISSUE = "iid"
# CRSP's prices, which are negative where they are the midpoint of the quotes.
SIGNED_PRICES = ("prc", "dlyprc", "mthprc", "altprc")
# Databases' closing prices, which are never adjusted. Their returns are, and so are preferred.
_UNADJUSTED = (*SIGNED_PRICES, "dlyclose", "prccd", "prccm", "clsprc", "mclsprc", "wclsprc")
# The power of each adjustment factor in an adjusted price.
_FACTORS = {
    **dict.fromkeys(("ajexdi", "ajexm", "cfacpr", "dlycumfacpr", "mthcumfacpr"), -1),
    **dict.fromkeys(("trfd", "trfm", "adjfactor", "adjustmentfactor", "复权因子"), 1),
}
# Databases' returns. Those with dividends come first.
_RETURNS = """ret dlyret mthret trt1m dretwd mretwd wretwd 考虑现金红利再投资的日个股回报率 retx dlyretx mthretx
    dretnd mretnd wretnd 收益率 日收益率 回报率 報酬率 リターン 収益率 수익률"""
# Without case, accents, spaces or punctuation. Among a role's words the earlier is preferred.
_HEADINGS = {
    "adjusted": """adjclose adjustedclose adjusted closeadj closeadjusted adjcloseprice adjustedcloseprice
        adjustedprice adjprice adjustedclosingprice adjschluss adjschlusskurs bereinigterschlusskurs
        schlusskursbereinigt coursajuste clotureajustee coursdeclotureajuste cierreajustado cierreaj
        chiusuraaggiustata chiusurarettificata fechamentoajustado fechoajustado aangepasteslotkoers
        justeradstangning justeradstangningskurs adjprcwd adjprcnd adjustmentclose 复权收盘价 后复权收盘价
        前复权收盘价 调整后收盘价 還原收盤價 調整後終値 終値調整値 調整済み終値 修正終値 수정종가 수정주가""",
    "close": f"""close closelast closingprice closeprice closing pxlast last lastprice lasttrade settle settlement
        settlementprice indexclose schlusskurs schluss zuletzt letzter letzterkurs cloture coursdecloture dernier
        fermeture cierre preciodecierre ultimo chiusura prezzodichiusura fechamento fecho slotkoers slot laatste
        stangningskurs stangnkurs stangning slutkurs senaste senast sluttkurs siste lukkekurs sidste paatoskurssi
        paatos viimeisin zamkniecie kurszamkniecia ostatnio zavreni zaver zaverecnykurz zaroar zaro inchidere
        kapanis закрытие цена κλεισιμο price prices kurs preis cours prix precio prezzo preco koers pris cena
        kurssi priceclose trdprc1 {" ".join(_UNADJUSTED)} 收盘 收盘价 日收盘价 收盤 收盤價 收市 收市價 收市价 收盘指数
        收盤指數 終値 引値 종가 현재가""",
    "open": """open openprice opening openingprice pxopen eroffnung eroffn eroffnungskurs erster ouverture ouv
        premier apertura abertura openingskoers oppning oppningskurs oppen apning abning abningskurs avaus otwarcie
        kursotwarcia otevreni nyito deschidere acilis открытие откр ανοιγμα priceopen openprc dlyopen prcod opnprc
        开盘 开盘价 日开盘价 開盤 開盤價 開市 開市價 始値 寄値 시가""",
    "high": """high highprice pxhigh highest hoch hochstkurs tageshoch haut plushaut maximo maxima massimo alto
        hoog hoogste hogstakurs hogsta hogst hoy hoyeste hoj hojeste hojestekurs ylin najwyzszy kursmaksymalny
        maksimum maximum max maks yuksek максимум макс υψηλο pricehigh high1 askhi dlyhigh prchd prchm hiprc 最高
        最高价 日最高价 最高價 高 高値 고가""",
    "low": """low lowprice pxlow lowest tief tiefstkurs tagestief bas plusbas minimo minima bajo laag laagste
        lagstakurs lagsta lagst lav laveste lavestekurs alin najnizszy kursminimalny minimum min dusuk минимум мин
        χαμηλο pricelow low1 bidlo dlylow prcld prclm loprc 最低 最低价 日最低价 最低價 低 安値 저가""",
    "volume": """volume vol totalvolume pxvolume totvol tickvol volumen stucke volumi volym volum volyymi wolumen
        objem hacim объем ογκος acvoluns dlyvol mthvol cshtrd cshtrm dnshrtrd 成交量 交易量 成交股數 出来高 売買高
        거래량""",
    "date": """date time datetime timestamp day month datum period tradedate tradingdate tradingday pricedate dates
        observationdate timeperiod opentime unix unixtime epoch gmttime localtime dtyyyymmdd yyyymmdd yyyymm data
        fecha dato dag paiva paivamaara pvm jour dia giorno tag handelstag zeit tarih дата ημερομηνια dlycaldt
        mthcaldt caldt datadate trddt trdmnt exchangedate 日期 交易日期 交易日 时间 時間 日付 日付け 年月日 取引日
        データ日付 日時 날짜 일자 거래일 기준일""",
    "clock": "uhrzeit heure hora ora tijd tid aika czas godzina время 時刻 시간 시각",
    "ticker": f"""{" ".join(PERMANENT)} ticker tickers symbol symbols tic isin ric cusip sedol wkn code instrument
        security stock asset id name series variable company currency symbole simbolo titre titolo valor aktie namn
        naam nom nombre nome nazwa тикер tscode 股票代码 证券代码 代码 證券代號 代號 銘柄コード コード 종목코드
        名称 股票名称 证券简称 銘柄名 종목명""",
    "factor": " ".join(_FACTORS),
    "returns": _RETURNS,
}
_MONTHS = (
    "january januar janner januari janvier enero gennaio janeiro tammikuuta styczen stycznia ocak января",
    "february februar februari fevrier febrero febbraio fevereiro helmikuuta luty lutego subat февраля",
    "march marz maerz mrz mars marzo marco maart mrt marts maaliskuuta marzec marca mart марта",
    "april avril abril aprile huhtikuuta kwiecien kwietnia nisan апреля",
    "may mai mayo maggio maio mei maj maja toukokuuta mayis мая май",
    "june juni juin junio giugno junho kesakuuta czerwiec czerwca haziran июня июнь",
    "july juli juillet julio luglio julho heinakuuta lipiec lipca temmuz июля июль",
    "august augusti augustus aout agosto elokuuta sierpien sierpnia agustos августа",
    "september septembre septiembre settembre setembro syyskuuta wrzesien wrzesnia eylul сентября сентябрь",
    "october oktober octobre octubre ottobre outubro lokakuuta pazdziernik pazdziernika ekim октября октябрь",
    "november novembre noviembre novembro marraskuuta listopad listopada kasim ноября ноябрь",
    "december dezember decembre diciembre dicembre dezembro desember joulukuuta grudzien grudnia aralik декабря",
)
MISSING = frozenset(
    [
        *["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>", "\\n"],
        *["nd", "n.d.", "n/d", "nc", "n.c.", "k.a.", "n.v.", "n/v", "b/d", "no data", "not available", "holiday"],
        *[".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "\u2212", "?", ":", "*"],
        *[
            "#n/a",
            "#na",
            "#n/a n/a",
            "#nv",
            "#n/d",
            "#n/b",
            "#saknas!",
            "#value!",
            "#div/0!",
            "#num!",
            "#ref!",
            "#null!",
        ],
    ]
)

_LETTERS = str.maketrans({"ł": "l", "ø": "o", "æ": "ae", "đ": "d", "\u0131": "i"})
_RETURN = re.compile(
    r"(log|simple|daily|weekly|monthly|pct)?(rets?|returns?|rendite|rendement|rendimiento|rendimento|retorno|avkastning"
    r"|afkast|tuotto|stopazwrotu)(pct)?"
)


def key(text: str) -> str:
    """A word without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))))


_RANKED = {key(word): (role, rank) for role, words in _HEADINGS.items() for rank, word in enumerate(words.split())}


def _months() -> dict[str, int]:
    """Every name, and every beginning of three letters or more that only one month has."""
    found: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTHS, 1):
        for name in map(key, names.split()):
            for length in range(3, len(name) + 1):
                found.setdefault(name[:length], set()).add(number)
    return {start: min(numbers) for start, numbers in found.items() if len(numbers) == 1} | {"mar": 3}


MONTHS = _months()


def role(heading: str) -> tuple[str, int]:
    """What a heading says that its column holds, or "", and the rank of its word. Units and numbering are ignored."""
    heading = unicodedata.normalize("NFKC", heading)
    bare = re.sub(
        r"^\d+[a-z]?\. |^TR\.|\(.*\)|\[.*\]|[ _](?:in )?(?:usd|eur|gbp|chf|sek|utc)$", "", heading, flags=re.I
    )
    for word in (key(heading), key(bare)):
        if word in _RANKED:
            return _RANKED[word]
        if _RETURN.fullmatch(word):
            return "returns", 0
    return "", 0


def is_known(word: str) -> bool:
    return key(word) in _RANKED or key(word) in MONTHS


def is_unadjusted(heading: str) -> bool:
    return key(heading) in _UNADJUSTED


def factor_power(heading: str) -> int:
    """1 if a price is to be multiplied by the factor of this name, -1 if divided, and 0 if the name does not say."""
    return _FACTORS.get(key(heading), 0)
