"""The words of price files, in the main European languages: headings, months, and words for a missing value."""

import re
import unicodedata

# Without case, accents, spaces or punctuation. Among a role's words the earlier is preferred.
_HEADINGS = {
    "adjusted": """adjclose adjustedclose adjusted closeadj closeadjusted adjcloseprice adjustedcloseprice adjustedprice
        adjprice adjustedclosingprice adjschluss adjschlusskurs bereinigterschlusskurs schlusskursbereinigt
        coursajuste clotureajustee coursdeclotureajuste cierreajustado cierreaj chiusuraaggiustata chiusurarettificata
        fechamentoajustado fechoajustado aangepasteslotkoers justeradstangning justeradstangningskurs""",
    "close": """close closelast closingprice closeprice closing pxlast last lastprice lasttrade settle settlement
        settlementprice indexclose schlusskurs schluss zuletzt letzter letzterkurs cloture coursdecloture dernier
        fermeture cierre preciodecierre ultimo chiusura prezzodichiusura fechamento fecho slotkoers slot laatste
        stangningskurs stangnkurs stangning slutkurs senaste senast sluttkurs siste lukkekurs sidste paatoskurssi
        paatos viimeisin zamkniecie kurszamkniecia ostatnio zavreni zaver zaverecnykurz zaroar zaro inchidere kapanis
        закрытие цена κλεισιμο price prices kurs preis cours prix precio prezzo preco koers pris cena kurssi""",
    "open": """open openprice opening openingprice pxopen eroffnung eroffn eroffnungskurs erster ouverture ouv premier
        apertura abertura openingskoers oppning oppningskurs oppen apning abning abningskurs avaus otwarcie
        kursotwarcia otevreni nyito deschidere acilis открытие откр ανοιγμα""",
    "high": """high highprice pxhigh highest hoch hochstkurs tageshoch haut plushaut maximo maxima massimo alto hoog
        hoogste hogstakurs hogsta hogst hoy hoyeste hoj hojeste hojestekurs ylin najwyzszy kursmaksymalny maksimum
        maximum max maks yuksek максимум макс υψηλο""",
    "low": """low lowprice pxlow lowest tief tiefstkurs tagestief bas plusbas minimo minima bajo laag laagste
        lagstakurs lagsta lagst lav laveste lavestekurs alin najnizszy kursminimalny minimum min dusuk минимум мин
        χαμηλο""",
    "volume": """volume vol totalvolume pxvolume totvol tickvol volumen stucke volumi volym volum volyymi wolumen
        objem hacim объем ογκος""",
    "date": """date time datetime timestamp day month datum period tradedate tradingdate tradingday pricedate dates
        observationdate timeperiod opentime unix unixtime epoch gmttime localtime dtyyyymmdd yyyymmdd yyyymm data fecha
        dato dag paiva paivamaara pvm jour dia giorno tag handelstag zeit tarih дата ημερομηνια""",
    "clock": "uhrzeit heure hora ora tijd tid aika czas godzina время",
    "ticker": """ticker tickers symbol symbols tic permno isin ric cusip sedol wkn code instrument security stock asset
        id name series variable company currency symbole simbolo titre titolo valor aktie namn naam nom nombre nome
        nazwa тикер""",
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
    bare = re.sub(r"^\d+[a-z]?\. |\(.*\)|\[.*\]|[ _](?:in )?(?:usd|eur|gbp|chf|sek|utc)$", "", heading, flags=re.I)
    for word in (key(heading), key(bare)):
        if word in _RANKED:
            return _RANKED[word]
        if _RETURN.fullmatch(word):
            return "returns", 0
    return "", 0


def is_known(word: str) -> bool:
    return key(word) in _RANKED or key(word) in MONTHS
