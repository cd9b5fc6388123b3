"""What headings mean, and telling one from a name where nothing marks it as a heading."""

import re
import unicodedata
from collections.abc import Sequence

from sipmark_scheduler.lists.cells import ADDRESS, Cell, Row

_MOST_ROWS = 30  # that are searched for a heading, or compared with one


def heading(cell: Cell) -> str:
    """A heading without its case, its plural or the punctuation around it."""
    if not isinstance(cell, str):
        return ""
    text = unicodedata.normalize("NFC", cell).casefold()
    return " ".join(re.findall(r"[^\W_]+", text.removesuffix("(s)"))).removesuffix("s") or text


def _words(text: str) -> list[str]:
    """Without accents or plural."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("(s)", ""))
    plain = re.sub(r"\be[ -](?=mail|post)", "e", re.sub("[\u0300-\u036f]", "", letters))
    return [word.rstrip("s") for word in re.split(r"[\s_/().:#*&'’-]+", plain) if word]


# An order's number is the identifier of its copy.
ORDER_HEADINGS = tuple(
    f"order{blank}{word}"
    for word in ("id", "number", "no", "nr", "reference", "ref")
    for blank in (" ", "")
)

# Words for a kind of value. Nobody is called that.
_FIELDS = frozenset(
    _words(
        """name surname forename firstname lastname fullname username login email emailaddress
        address nom prénom courriel adresse vorname nachname kundenname benutzername mailadresse
        nombre apellido correo nome cognome indirizzo naam achternaam emailadres navn namn epost
        epostadress epostadresse emailadresse mailadres mailadress imię nazwisko jméno příjmení
        név sähköposti sähköpostiosoite isim soyad eposta имя фамилия фио почта
        піб όνομα ονοματεπώνυμο الاسم البريد اسم نام שם नाम ชื่อ 氏名 名前 お名前 宛名 メール
        メールアドレス 姓名 名字 名称 邮箱 电子邮件 電子郵件 이름 성명 이메일
        """
    )
)
# Words for a kind of person, and others that go with them. A list may use one as a name.
_ROLES = frozenset(
    _words(
        """recipient customer client reader buyer purchaser user reviewer subscriber member student
        pupil participant attendee delegate contact person people employee staff author editor
        journalist critic juror judge licensee patron backer guest teacher company organisation
        organization institution outlet account who to sent send full first last list id mail
        referee examiner assessor evaluator blogger influencer bookseller retailer agent librarian
        library school university publisher partner sponsor supporter donor learner trainee
        instructor lecturer professor applicant candidate registrant invitee addressee receiver
        kundin kundinnen lehrer schüler gutachter dozent mitarbeiter besteller buchhandlung
        bibliothek schule élève enseignant stagiaire adhérent bibliothèque école biblioteca
        estudiante studente suscriptor assinante abbonato socio miembro profesor deelnemer
        destinataire lecteur lectrice relecteur abonné membre acheteur étudiant utilisateur liste
        empfänger empfängerin kunde kunden leser käufer rezensent rezensenten teilnehmer mitglied
        mitglieder abonnent benutzer firma kontakt destinatario destinatari cliente clienti lector
        lectores lettore leitor comprador usuario utente alumno aluno revisor ontvanger klant lezer
        mottagare modtager mottaker vastaanottaja asiakas nimi odbiorca klient příjemce zákazník
        címzett alıcı müşteri nama penerima получатель получатели клиент читатель покупатель
        рецензент отримувач παραλήπτης المستلم العميل נמען לקוח 宛先 受信者 顧客 顧客名 読者 購入者
        收件人 客户 客戶 读者 讀者 用户 수신자 고객 고객명
        """
    )
)
# Plural and feminine endings, as in `Rezensentinnen`, `abonnée` and `compradora`.
_ENDING = re.compile(r"(?<=\w{5})(innen|in|en|n|e|a)$")
# What a spreadsheet calls a column that has no heading.
_UNNAMED = re.compile(r"(column|field|spalte|colonne|columna|colonna|coluna|kolom) ?1", re.I)


def likely_heading(rows: Sequence[Row], column: int) -> Row | None:
    """In a single column with no known heading, the row that may be one all the same."""
    texts = [row.text(column) for row in rows[:_MOST_ROWS]]
    # A title may stand above it, and joined exports repeat it.
    for row, text in zip(rows, texts, strict=False):
        if any(_is_field(part) for part in parts_of(text)):
            return row
    first, others = texts[0], [text for text in texts[1:] if text != texts[0]]
    if ADDRESS.search(first):
        return None
    is_set_off = rows[0].is_bold and not any(row.is_bold for row in rows[1:])
    signs = (
        first.endswith((":", "：")),
        is_set_off and bool(others),
        any(_mentions_field(part) for part in parts_of(first)),
        _has_role(first) and not any(map(_has_role, others)),
        _names_a_group(first) and not any(map(_names_a_group, others)),
        _UNNAMED.fullmatch(first),
        len(others) > 1 and all(ADDRESS.search(text) for text in others),
        len(others) > 1 and all(map(str.isdigit, others)) and not re.search(r"\d", first),
    )
    return rows[0] if any(signs) else None


def parts_of(line: str) -> list[str]:
    """A line's cells, if it is a table's row after all."""
    return [part.strip(' "') for part in re.split("[,;|]", line)]


def _is_field(text: str) -> bool:
    words = set(_words(text))
    return bool(words & _FIELDS) and words <= _FIELDS | _ROLES


def _mentions_field(text: str) -> bool:
    """As `Name of school` and `Primary email` do, but not `name-1`."""
    words = _words(text)
    return not re.search(r"\d", text) and bool(_FIELDS.intersection(words[:1] + words[-1:]))


def _has_role(line: str) -> bool:
    return any(words and all(map(_is_role, words)) for words in map(_words, parts_of(line)))


def _is_role(word: str) -> bool:
    return word in _ROLES or _ENDING.sub("", word) in _ROLES


def _names_a_group(text: str) -> bool:
    """As `Beta readers` and `Mailing list` do, but not `Anna Guest` or `Hill School`."""
    found = re.fullmatch(r"[A-Z][^\d,;|]* ([a-z]+s|list)", text)
    return found is not None and found[1].rstrip("s") in _ROLES
