import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from gpep_dask import InputError
from gpep_dask.case.load import load_case, to_toml
from gpep_dask.case.registry import PACKAGES, find_method
from tests.cases import CASE


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "case.toml"

    def write_and_load(content, *overrides):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_case(path, overrides)

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_case_saved_on_windows(load, encoding):
    windows = CASE.replace('"dem.nc"', r'"terrain\new.nc"').replace("\n", "\r\n")
    assert load(windows.encode(encoding)) == load(CASE.replace("dem.nc", "terrain/new.nc"))


@pytest.mark.parametrize(
    ("text", "override", "message"),
    [
        (
            CASE.replace("members", "membres"),
            "seed=1",
            "unknown key ensemble.membres. Did you mean 'members'",
        ),
        (CASE, "variables.prcp.knd=swe", "Did you mean 'kind'"),
        (CASE, "method=ensembel", "Did you mean 'ensemble'"),
        (CASE, "ensemble.members=-1", "ensemble.members = -1: .*greater than"),
        (CASE, "estimator.weights=__import__('os')", "no function"),
        (CASE.replace('target.path = "dem.nc"', ""), "seed=1", "target is missing"),
        (CASE.replace('"dem.nc"', "dem.nc"), "seed=1", "not valid TOML.*line 4"),
    ],
)
def test_faults_name_the_file_and_the_key(load, text, override, message):
    with pytest.raises(InputError, match=f"case.toml.*{message}"):
        load(text, override)


def test_text_that_toml_takes_for_a_time_or_a_number(load):
    cluster = load(CASE, "cluster.walltime=02:30:00", "cluster.account=4711").cluster
    assert (cluster.walltime, cluster.account) == ("02:30:00", "4711")


@pytest.mark.parametrize("method", PACKAGES)
def test_templates_load_and_convert_to_themselves(load, method):
    case = load_case(find_method(method).template)
    assert case.method == method and load(to_toml(case)) == case


@given(seed=st.integers(0, 2**40), name=st.from_regex(r"[a-z]{2,6}_", fullmatch=True), high=st.floats(1, 1e9))
@settings(max_examples=30)
def test_an_override_equals_the_key_in_the_file(load, seed, name, high):
    written = load(f"seed = {seed}\n{CASE}variables.{name}.max = {high!r}")
    assert load(CASE, f"seed={seed}", f"variables.{name}.max={high!r}") == written == load(to_toml(written))


VALUES = st.recursive(
    st.booleans() | st.integers(-3, 3) | st.floats() | st.dates() | st.text("ab./: ", max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["path", "kind", "name"]), inner)
    ),
    max_leaves=3,
)


@settings(max_examples=300)
@given(method=st.sampled_from(list(PACKAGES)), value=VALUES, data=st.data())
def test_any_value_of_any_key_is_taken_or_refused_clearly(method, value, data):
    found = find_method(method)
    key = data.draw(st.sampled_from(list(found.schema.model_fields)))
    text = tomli_w.dumps({"v": [value]}).partition("=")[2].strip()[1:-1].strip().rstrip(",")
    try:
        assert load_case(found.template, [f"{key}={text}"]).method == method
    except InputError as error:
        assert "template.toml" in str(error)
