"""What a column's heading says about its contents."""

import re
import unicodedata

OTHER, PRICE, CLOSE, ADJUSTED_CLOSE = range(4)
NAME, SYMBOL = 1, 2


def fold(text: str) -> str:
    """Lower case without accents, with words apart and no punctuation."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+|%", bare.casefold().replace("ı", "i")))


def _stems(words: str) -> re.Pattern[str]:
    """Stems match anywhere; a dot marks where a word must end or begin."""
    parts = (r"\b".join(map(fold, word.split("."))) for word in words.split())
    return re.compile("|".join(parts))


_CLOSE = _stems(
    "close closing schluss cloture fermeture cierre chiusura fechamento fecho slot slut stangning "
    "lukke zamkni kapanis zaver zaro paatos tutup закрыт закрит κλεισ "
    "收盘 收盤 終値 종가 إغلاق סגירה"
)
_ADJUSTED = _stems(
    ".adj adj. bereinigt angepasst ajust rettific aggiust aangepast juster skoryg duzeltil "
    "скорр .qfq. .hfq. 复权 復權 调整 調整 수정"
)
_UNADJUSTED = _stems("unadj .non. .not. unbereinigt .sin. 不复权")
_PRICE = _stems(
    "price .last. .nav. .value. settle .rate. kurs preis letzt zuletzt dernier .cours. prix ultimo "
    "precio preco prezzo koers laatste ostatnio .cena. fiyat .simdi. цена курс 价格 價格 価格"
)
_NOT_A_CLOSE = _stems(
    "open high .low prev prior .vol change .chg % return .time. date factor dividend split "
    "eroffn erst hoch tief vortag umsatz .stuck ouvert haut .bas. veille apert abert massimo maxim "
    ".pre. preclos .yest .lag .prv 前日 昨日 "
    "minim anterior открыт объем 开盘 最高 最低 前收 昨收 成交 始値 高値 安値"
)
_BAR_PARTS = {
    "open": _stems(
        "open .opn eroffn .erst ouvert apert abert otwar acilis открыт 开盘 開盤 始値 시가"
    ),
    "high": _stems("high .hoch hochst haut massimo .max najwy yuksek макс 最高 高値 고가"),
    "low": _stems(".low tief .bas. .min. minim najni dusuk мин 最低 安値 저가"),
}
_NOT_OF_THE_BAR = _stems("interest week .52 year prev .pre. time date change % .bid .ask limit")
_TIME = _stems("time .zeit uhrzeit heure .hora. .ora. tijd .saat. .hour время 时间 時間 時刻 시간")
_SYMBOL = _stems(
    "symbol ticker .ric. .isin. .wkn. cusip sedol permno gvkey secid stkcd code. indexcd "
    "тикер 代码 代碼 代號 コード 코드"
)
_NAME = _stems(
    "name. .asset. instrument security .stock. company .coin. .pair. .contract. .id. "
    "名称 名稱 銘柄 종목"
)
_VOLUME = _stems(".vol. volum shares quantity .qty. stuck объем 成交量 成交股 出来高 거래량")
_DATE = _stems("date datum .data. fecha time .day. .tag. tarih дата 日期 日付 날짜")
_FOOTNOTE = re.compile(r"adjusted for (splits|dividend).*", re.IGNORECASE)
_QUALIFIER = _stems("unit share stock index market asset daily total official local")


def rank(heading: str) -> int:
    """How good a column with this heading is as the closing price."""
    heading = _FOOTNOTE.sub("", heading)
    words = fold(heading)
    if _NOT_A_CLOSE.search(words):
        return OTHER
    adjusted = is_adjusted(heading)
    if _CLOSE.search(words):
        return ADJUSTED_CLOSE if adjusted else CLOSE
    if _PRICE.search(words) or (adjusted and re.search(r"^\S+$|\badj(usted)?$", words)):
        return ADJUSTED_CLOSE if adjusted else PRICE
    return OTHER


def is_plain(heading: str) -> bool:
    """Whether all its words speak of prices, as those of "T. Rowe Price" do not."""
    words = fold(re.sub(r"\(.*\)", "", _FOOTNOTE.sub("", heading))).split()
    known = (_CLOSE, _ADJUSTED, _UNADJUSTED, _PRICE, _QUALIFIER)
    return bool(words) and all(any(stems.search(word) for stems in known) for word in words)


def is_no_name(heading: str) -> bool:
    """Whether it can only head one asset's price. Value may be a fund, beside Growth."""
    words = set(fold(heading).split())
    return is_plain(heading) and ("value" not in words or bool(words & {"asset", "unit"}))


def is_adjusted(heading: str) -> bool:
    return bool(_ADJUSTED.search(fold(heading)) and not _UNADJUSTED.search(fold(heading)))


def bar_part(heading: str) -> str | None:
    """Whether it names the "open", the "high" or the "low"."""
    words = fold(heading)
    parts = [part for part, stems in _BAR_PARTS.items() if stems.search(words)]
    return parts[0] if len(parts) == 1 and not _NOT_OF_THE_BAR.search(words) else None


def shared_prefix(headings: list[str]) -> str:
    """The ticker in headings such as LOW.Open, LOW.High, LOW.Low and LOW.Close."""
    prefixes = {re.sub(r"[^._ ]*$", "", heading) for heading in headings}
    return prefixes.pop() if len(prefixes) == 1 and len(headings) > 3 else ""


def rules_out_close(heading: str) -> bool:
    # Whole headings only: a ticker such as OPEN.L or LOWE must not count.
    return fold(heading) in ("open", "high", "low", "volume", "vol", "change %") or names_return(
        heading
    )


def names_other_figure(heading: str) -> bool:
    """Whether it names a figure that comes with a price, such as its volume or its high."""
    return bool(_NOT_A_CLOSE.search(fold(heading)))


def names_return(heading: str) -> bool:
    return bool(re.fullmatch(r"((log|daily|simple|percent|pct) ?)?(ret|returns?)", fold(heading)))


def names_volume(heading: str) -> bool:
    return bool(_VOLUME.search(fold(heading)))


def names_time(heading: str) -> bool:
    return bool(_TIME.search(fold(heading)))


def symbol_rank(heading: str) -> int:
    """How well a column with this heading tells securities apart; zero for not at all."""
    words = fold(heading)
    if _DATE.search(words) or re.search(r"\b(day|weekday|month|exchange|currency|status)", words):
        return 0
    if _SYMBOL.search(words):
        return SYMBOL
    # "Stock" heads names, but "Stock Splits" and "Stock Price" head numbers.
    return NAME if _NAME.search(words) and not (_NOT_A_CLOSE.search(words) or rank(heading)) else 0


def names_date(heading: str) -> bool:
    return bool(_DATE.search(fold(heading)))
