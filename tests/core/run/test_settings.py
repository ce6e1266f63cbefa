import pytest

from lowcount import InputError
from lowcount.core.base.storage import Storage
from lowcount.core.run.settings import Settings, merge, parse_assignment, read_config

TEXT = '# Größe\nmethod = "nlpca"\nbin-pixels = 2\nexposure = "maps/é.fits"\n[options]\nrank = 3\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_configuration_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    file = tmp_path / "run.toml"
    file.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_config(str(file)) == {
        "method": "nlpca",
        "bin_pixels": 2,
        "exposure": str(tmp_path / "maps" / "é.fits"),
        "options": {"rank": 3},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'methd = "nlpca"', "unknown setting 'methd'; did you mean 'method'"),
        (b'method = "nlpca"\n[options]\nrnak = 3', "'rnak'; did you mean 'rank'"),
        (b'method = "nlpca"\nrank = 3', r"put it under \[options\]"),
        (b'method = "nlcpa"', "did you mean 'nlpca'"),
        (b"seed = 1.5", "seed=1.5"),
        (b"method = nlpca", "not valid TOML.*line 1"),
        (b'mask = "C:\\maps\\a.fits"', "single quotes"),
        (b"bin-pixels = 2\nbin_pixels = 3", "twice"),
        ('seed = 1\nmask = "é.fits"'.encode("cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_a_bad_configuration_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "run.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"run.toml: .*{message}"):
        read_config(str(tmp_path / "run.toml"))


def test_options_add_up_unless_the_method_changes():
    base = {"method": "nlpca", "options": {"rank": 3, "patch": 9}}
    assert merge(base, {"options": {"rank": 2}})["options"] == {"rank": 2, "patch": 9}
    assert merge(base, {"method": "msvst"}) == {"method": "msvst", "options": {}}


@pytest.mark.parametrize(
    ("text", "parsed"),
    [("p-value = 1e-3", ("p_value", 0.001)), ("a=None", ("a", None)), ("a=b=c", ("a", "b=c"))],
)
def test_assignments_give_typed_values(text, parsed):
    assert parse_assignment(text) == parsed


def test_a_method_in_capitals_is_the_same_method():
    settings = Settings.parse({"method": "nlmpf", "options": {"patch": 3}}, "flags")
    recipe = settings.updated({"method": "NLMPF"}, "row").recipe
    assert (recipe.method, recipe.options) == ("nlmpf", {"patch": 3})


def test_each_side_has_its_own_storage_and_a_row_may_change_the_identity():
    named = {"source_profile": "mine", "source_endpoint": "http://a", "destination_profile": "own"}
    settings = Settings.parse(named, "flags").updated({"source_anonymous": "true"}, "row")
    assert settings.source == Storage(anonymous=True, endpoint="http://a")
    assert settings.destination == Storage(profile="own")


@pytest.mark.parametrize(
    "named",
    [{"source_endpoint": "https://me:hunter2@a"}, {"source_anonymous": 1, "source_profile": "a"}],
)
def test_storage_options_hold_no_secret_and_one_identity(named):
    with pytest.raises(InputError, match=r"^flags: source: ") as refusal:
        Settings.parse(named, "flags")
    assert "hunter2" not in str(refusal.value)
