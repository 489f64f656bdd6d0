"""A text file's encoding is told from its bytes."""

import codecs

import pytest

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.text import TextFile

POLISH = "Łódź,Kraków,Gdańsk,Wrocław,Poznań,Białystok,Częstochowa,Wiśniewski,Dąbrowski,Małgorzata,Rzeszów"
CZECH = "Plzeň,České Budějovice,Dvořák,Jiří Novák,Ústí nad Labem,Havířov,Černý,Růžička,Přerov,Kateřina,Tomáš"
TURKISH = "İstanbul,İzmir,Şanlıurfa,Eskişehir,Yılmaz,Çelik,Öztürk,Doğan,Diyarbakır,Muğla,Ayşe"  # noqa: RUF001
GERMAN = "Müller,Köln,Düsseldorf,Größe,Straße,Nürnberg,Schäfer,Jürgen Weiß,Österreich"
FRENCH = "Besançon,Orléans,Hélène,Crème brûlée,Nîmes,Noël,Saint-Étienne,à emporter,cœur"
RUSSIAN = "Москва,Санкт-Петербург,Новосибирск,Иванов,Екатеринбург,Казань,Смирнова"
JAPANESE = "東京都,大阪府,横浜市,佐藤,名古屋,さいたま市,コーヒー,北海道,株式会社,C:\\data"
# Left to itself, chardet takes many of these for Central European, Turkish or Cyrillic.
WESTERN = [
    "Logroño,Cádiz,José García,A Coruña,Muñoz,Peña,España,Málaga",
    "São Paulo,Conceição,Brasília,Guimarães,Simões",
    "København,Århus,Sørensen,Næstved,Tromsø",
    "Forlì,città,caffè,Niccolò,Cantù",
    "Reykjavík,Þór,Guðrún,Hafnarfjörður,Mývatn",
    "mánadagur,týsdagur,Lùnastal,Rìoghachd",
    "£12.50,€ 4,25 °C,12 m³,5 µg,½ pint,Acme®,“best”,wait…",
]


def table(cells, rows=200):
    names = cells.split(",")
    return "id,name,price\n" + "".join(f"{row},{names[row % len(names)]},{row * 1.37:.2f}\n" for row in range(rows))


def read(tmp_path, data, strict=True):
    path = tmp_path / "table.csv"
    path.write_bytes(data)
    file = TextFile.open(path, tmp_path, None, strict)
    return file.utf8.read_bytes()[file.start :].decode()


@pytest.mark.parametrize(
    ("cells", "encoding"),
    [
        pytest.param(POLISH, "cp1250", id="Polish"),
        pytest.param(POLISH, "iso8859-2", id="Polish in Latin-2"),
        pytest.param(CZECH, "cp1250", id="Czech"),
        pytest.param(TURKISH, "cp1254", id="Turkish"),
        pytest.param(GERMAN, "cp1252", id="German"),
        pytest.param(FRENCH, "cp1252", id="French"),
        pytest.param(RUSSIAN, "cp1251", id="Russian"),
        pytest.param(JAPANESE, "shift_jis", id="Japanese"),
        pytest.param(POLISH, "utf-8", id="UTF-8"),
    ],
)
def test_a_table_is_read_in_its_encoding(tmp_path, cells, encoding):
    assert read(tmp_path, table(cells).encode(encoding)) == table(cells)


@pytest.mark.parametrize("cells", WESTERN)
def test_western_text_stays_western_however_little_there_is(tmp_path, cells):
    for few in (cells, *cells.split(",")):
        assert read(tmp_path, table(few).encode("cp1252")) == table(few)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["without a mark", "with a mark"])
def test_utf16_is_read_in_its_byte_order(tmp_path, encoding, mark):
    text = table(f"{POLISH},{RUSSIAN},{JAPANESE}")
    assert read(tmp_path, (mark + text).encode(encoding)) == text


@pytest.mark.parametrize(
    ("cells", "encoding"),
    [pytest.param("Müller,Orléans", "cp1252", id="Western"), pytest.param(POLISH, "cp1250", id="Polish")],
)
def test_a_few_accents_are_found_far_into_a_large_table(tmp_path, cells, encoding):
    plain = "1,Smith,2.50\n" * 40_000
    text = plain * 10 + "".join(f"2,{cell},3.50\n{plain}" for cell in cells.split(","))
    is_right = read(tmp_path, text.encode(encoding)) == text  # pytest would be slow to show the difference
    assert is_right


def test_a_byte_that_cp1252_lacks_does_not_stop_the_reading(tmp_path):
    text = table(GERMAN) + "7,\x81,1.00\n"
    assert read(tmp_path, text.encode("latin-1")) == text


def test_a_suspect_that_is_cut_within_a_character_is_still_utf8(tmp_path):
    text = table(POLISH)
    assert read(tmp_path, (text + "ł").encode()[:-1], strict=False) == text + "\ufffd"


def test_a_file_that_breaks_its_byte_order_mark_is_refused(tmp_path):
    with pytest.raises(UnreadableError, match="line 2 is not valid utf-8"):
        read(tmp_path, codecs.BOM_UTF8 + table(GERMAN).encode("cp1252"))


def test_a_binary_file_is_refused(tmp_path):
    with pytest.raises(UnreadableError, match="not a table in a known format"):
        read(tmp_path, bytes(range(255)) * 20)
