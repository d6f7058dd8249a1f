"""What a client's config may say, and what it may not."""

import json

import pytest

import cupyrecon as cr
from cupyrecon.io.options import FILE_OPTIONS, FIT_FILE_OPTIONS, LoadOptions
from cupyrecon.job import METHOD_FIELDS, RunOptions, Settings
from cupyrecon.parameters import TEXT
from cupyrecon.serving.config import Config


@pytest.fixture
def request_for(tmp_path):
    content = {"format": "cupyrecon parameters", "version": 1, "params": {"smoothing": 0.5}}
    content["options"] = {"magnitudes": True, "sens": "maps.npy", "traj": "golden"}
    (folder := tmp_path / "configs").mkdir()
    for path in (folder / "liver.params.json", tmp_path / "outside.json"):
        path.write_text(json.dumps(content))
    return lambda text: Config().with_config(text).request(folder, "cpu")


@pytest.mark.parametrize("text", ["", "default", "default.xml", "openrecon", "{}"])
def test_these_mean_no_options(request_for, text):
    request = request_for(text)
    assert (request.settings, request.magnitudes) == (Settings.of({"backend": "cpu"}), False)


@pytest.mark.parametrize(
    "text",
    [
        "smoothing=0.5 block=8,4 map-sets=2 magnitudes=yes",
        "\ufeffsmoothing = 0.5\r\nblock = 8, 4;\r\n--map_sets=2, magnitudes=1\r\n",
        '{"smoothing": 0.5, "block": [8, 4], "map_sets": 2, "magnitudes": true}',
        '{"version": "1.1.0", "parameters": {"config": "openrecon", "customconfig": "",'
        ' "smoothing": "0.5", "block": "8,4", "map_sets": "2", "magnitudes": "true", "gate": ""}}',
    ],
)
def test_plain_options_are_read_in_each_form(request_for, text):
    options = {"smoothing": 0.5, "block": (8, 4), "map_sets": 2, "backend": "cpu"}
    assert (request_for(text).settings, request_for(text).magnitudes) == (
        Settings.of(options),
        True,
    )


@pytest.mark.parametrize("name", ["liver", "liver.params.json", "params=liver"])
def test_an_operators_file_may_name_files_and_the_client_has_the_last_word(
    request_for, tmp_path, name
):
    request = request_for(name)
    reading = request.settings.reading
    assert (reading.sens, reading.traj) == (str(tmp_path / "configs" / "maps.npy"), "golden")
    assert (request.settings.method.smoothing, request.magnitudes) == (0.5, True)
    own = request_for(f"{name} smoothing=2 magnitudes=no")
    assert (own.settings.method.smoothing, own.magnitudes) == (2, False)


def test_only_openrecons_text_is_a_config():
    config = Config().with_config("smoothing=2")
    assert config.with_text("smoothing=3") == config.with_text('{"note": 1}') == config
    assert config.with_text('{"parameters": {"smoothing": 3}}').options == {"smoothing": 3}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("../outside", "no parameter file"),
        ("params={folder}/outside.json", "no parameter file"),
        ("livre", "Did you mean 'liver'"),
        ("os.system", "no parameter file"),
        ("smothing=1", "Did you mean 'smoothing'"),
        ("smoothing=much", "smoothing must be a number"),
        ("smoothing=1 smoothing=2", "twice"),
        ("backend=numpy", "cannot set backend"),
        ("transform=x", "no option 'transform'"),
        ('{"sens": ["{folder}/outside.json"]}', "cannot name a file"),
        ("<gadgetronStreamConfiguration/>", "chain of gadgets"),
        ('{"smoothing": ', "not valid JSON"),
        pytest.param('{"a":' * 3000, "not valid JSON", id="deep"),
        pytest.param("a" * 20_000, "at most", id="long"),
        *((f"{name}={{folder}}/outside.json", "cannot name a file") for name in FILE_OPTIONS),
        *((f"{name}={{folder}}/outside.json", "cannot set") for name in FIT_FILE_OPTIONS),
    ],
)
def test_these_are_refused(request_for, tmp_path, text, words):
    with pytest.raises(cr.InputError, match=words):
        request_for(text.replace("{folder}", str(tmp_path)))


def test_no_other_option_could_hold_a_path():
    """A new option of free text must be looked at here."""
    fields = (
        *LoadOptions.described_fields(),
        *RunOptions.described_fields(),
        *METHOD_FIELDS.values(),
    )
    free = {field.name for field in fields if field.metadata["rule"].read is TEXT.read}
    assert free - set(FILE_OPTIONS) == {"params", "method", "variable", "group"}
