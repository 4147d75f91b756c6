import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedeeg.errors import InputError
from sim.studies import load_study
from study.defaults import validate_study
from study.file import to_toml

TEXT = '# Étude\nseed = 7\n[model]\nname = "camnn"\n[simulation]\ndataset = "eegmat"\n'


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "mine.toml"

    def load(content, **flags):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_study(path, flags)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reads_as_editors_save_it(load, encoding, newline):
    study = load(TEXT.replace("\n", newline).encode(encoding))
    assert (study.seed, study.model.name, study.model.preset) == (7, "camnn", "spatial")


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("[training]\nlearnig_rate = 0.1", "training.learnig_rate. Did you mean 'learning_rate'"),
        ("[training]\nrounds = 3", r"training.rounds. It belongs under \[federation\]"),
        ("seed = 3", "simulation.seed. It belongs at the top"),
        ("[Federation]", "Did you mean 'federation'"),
        ("[federation]\nrounds = 0", "federation.rounds cannot be 0"),
        ("[federation]\nrounds = true", "federation.rounds cannot be True"),
        ("[federation]\nstrategy = 'avg'", "'fedavg', 'fedprox', 'fedadam', 'median' or"),
        ("[training]\nlearning_rate = nan", "training.learning_rate cannot be nan"),
        ("[signal]\nband = [1, 70]", "below half of signal.sfreq"),
        ("[signal]\nband = [1]", "signal.band cannot be"),
        ("[signal]\nchannels = ['T3', 't7']", "lists 'T7' twice"),
        ("[signal]\nchannels = ['Cz']", "erases a lone channel"),
        ("[signal]\nstep = 0.01", "signal.step must be at least"),
        ("sites = 0", "simulation.sites cannot be 0: it should be greater"),
        ("sites = {a = ['x'], b = ['x']}", "lists 'x' twice"),
        ("protocol = 'loso'\nfolds = 3", "leave out folds"),
        ('data = "C:\\Users\\eeg"', "single quotes"),
        ("#" * 2**20, "larger than 1 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_file(load, added, message):
    with pytest.raises(InputError, match=rf"(?s)mine\.toml.*{message}"):
        load(TEXT + added)


def test_a_newer_format_is_refused(load):
    with pytest.raises(InputError, match="Upgrade fedeeg"):
        load("format = 3\n" + TEXT)


def test_flags_win_over_the_file_and_the_file_over_defaults(load):
    study = load(TEXT + "folds = 3\n[training]\nbatch_size = 8", seed=1, model={"name": "tangent"})
    assert (study.seed, study.training.batch_size, study.training.optimizer) == (1, 8, "sgd")
    assert study.simulation.folds == 3


def test_a_flag_displaces_the_keys_that_it_outdates(load):
    resolved = to_toml(load(TEXT + "folds = 3"))
    study = load(resolved, model={"name": "cnn3d"}, simulation={"protocol": "loso"})
    assert (study.model.preset, study.simulation.folds) == ("base", None)


def test_paths_count_from_the_file_and_never_reach_a_site(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT + "data = 'recordings'", encoding="utf-8")
    study = load_study(tmp_path / "study.toml", {})
    assert study.simulation.data == str(tmp_path.resolve() / "recordings")
    assert "recordings" not in study.shared_json()


@given(st.lists(st.text(min_size=1, max_size=9), min_size=2, max_size=4, unique=True))
def test_a_resolved_study_reads_back_whatever_its_names(make_study, names):
    study = make_study(classes=names, simulation={"sites": {names[0]: names}})
    assert validate_study(tomllib.loads(to_toml(study))) == study


@given(st.integers(0, 700), st.integers(0, 9), st.binary(max_size=4))
def test_a_mangled_file_gives_a_study_or_a_clear_error(load, at, cut, junk):
    whole = to_toml(load(TEXT)).encode()
    try:
        study = load(whole[:at] + junk + whole[at + cut :])
    except InputError as error:
        assert "mine.toml" in str(error)
    else:
        assert load(to_toml(study)) == study


@pytest.mark.parametrize(
    "flags", [{"model": {"name": "tangent"}}, {"simulation": {"dataset": "bonn"}}]
)
def test_a_resolved_study_does_not_force_its_defaults_on_another_model_or_data_set(load, flags):
    own = TEXT + "[training]\nbatch_size = 8"
    assert load(to_toml(load(own)), **flags) == load(own, **flags)
