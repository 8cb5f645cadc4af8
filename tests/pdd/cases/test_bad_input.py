import pytest

import pdd
from pdd import examples
from pdd.cases.reading import parse_override, read_case
from pdd.decomposition.plane.worker import PlaneWorker


@pytest.mark.parametrize(
    ("override", "key", "advice"),
    [
        ("tolerence=1", "tolerence", "did you mean 'tolerance'"),
        ("equation.seed=1", "equation.seed", "belongs at the top"),
        ("subdomains=4", "subdomains", "belongs under [domain]"),
        ("boundary.0.dirichelt=1", "boundary[0].dirichelt", "did you mean 'dirichlet'"),
        ("kind=eliptic", "kind", '"elliptic"'),
        ("tolerance=0", "tolerance", "positive"),
        ("tolerance=nan", "tolerance", "finite"),
        ("tolerance=true", "tolerance", "expected a number"),
        ("seed=-1", "seed", "whole number"),
        ("equation.f=sin(x", "equation.f", "never closed"),
        ("equation.a=-1", "equation.a", "not positive definite"),
        ("equation.a=[[1, 2], [2, 1]]", "equation.a", "not positive definite"),
        ("equation.k=x + 0.9", "equation.k", "not positive definite"),
        ("equation.a=[[1, 0.5], [0, 1]]", "equation.a", "not symmetric"),
        ("equation.a=[1, 2]", "equation.a", "matrix"),
        ("equation.a=where(x + y/3 < 0.3, 1, 1.01) + x^2", "equation.a", "jumps"),
        ("equation.b=1", "equation.b", "two entries"),
        ("equation.k=1 + u^2", "equation.k", "linear equations"),
        ("parameters.p=exp(u)", "parameters.p", "repeat the solve"),
        ("equation.f=sin(t)", "equation.f", 'kind = "points"'),
        ("time.end=1", "time", "steady"),
        ("equation.k=where(abs(x - 0.3) < 1e-5, 0, 1)", "equation.k", "not positive definite"),
        ("equation.k=1 + x", "equation.k", "only on a Neumann boundary"),
        ("equation.f=log(x)", "equation.f", "not finite"),
        ("equation.f=1/0", "equation.f", "not finite"),
        ("equation.f=1/(x - 0.3)", "equation.f", "not finite"),
        ("equation.f=1/((x - 0.31)^2 + (y + 0.2)^2)", "equation.f", "not finite"),
        ('equation.b=["1/x", 0]', "equation.b[0]", "not finite"),
        ("boundary.0.dirichlet=sqrt(x)", "boundary[0].dirichlet", "not finite"),
        ("boundary.0.where=x > 0", "boundary", "no condition applies"),
        ('boundary=[{where = "x > 2", dirichlet = 1}, {dirichlet = 0}]', "boundary[0].where", "matches no part"),
        ("boundary=[]", "boundary", "no condition"),
        ("boundary={dirichlet = 0}", "boundary", "double brackets"),
        ("probes=[[0, 0], [1.01, 0]]", "probes[1]", "outside"),
        ("probes=[0, 0]", "probes", "list of points"),
        ("domain.box=[[0, 0], [0, 1]]", "domain.box", "below"),
        ("domain.box=[[0, 0, 0, 0], [1, 1, 1, 1]]", "domain", "two or three dimensions"),
        ("domain.ball={center = [0, 0], radius = 1}", "domain", "exactly one"),
        ("domain.subdomains=[0, 2]", "domain.subdomains", "whole number"),
        ("domain.subdomains=[60000, 60000]", "domain.subdomains", "limit"),
        ("method.walks=wide", "method.walks", "'patch' or 'free'"),
        ('method={control = "direct", walks = "free"}', "method.walks", "no walks"),
        ("method.control=exact", "method.control", "'direct'"),
        ("parameters.x=1", "parameters.x", "built in"),
        ("tolerance.x=1", "tolerance.x", "not a table"),
    ],
)
def test_bad_input_names_its_key_before_any_sampling(override, key, advice, monkeypatch):
    monkeypatch.setattr(PlaneWorker, "walk", None)
    with pytest.raises(pdd.InputError) as error:
        pdd.solve("torsion", overrides=dict([parse_override(override)]))
    assert error.value.key == key
    assert advice in str(error.value)


@pytest.mark.parametrize(
    "override",
    [
        "equation.f=sin(x)/x",
        "equation.f=1/(1e-4 + x^2 + y^2)/100",
        "equation.k=2 + tanh(30*x)",
        "equation.k=1 + abs(x)",
        "probes=[[1, 1], [0, 0.3], [-1, 0.2]]",
    ],
)
def test_awkward_but_valid_input_is_solved(override):
    assert pdd.solve("torsion", 1e-2, overrides=dict([parse_override(override)])).converged


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(examples.path("plume").read_text(), encoding=encoding, newline=newline)
    assert read_case(path, {}).table == read_case("plume", {}).table


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (b"f = sin(x)", "go in quotes"),
        ("c = \N{MINUS SIGN}1".encode(), "typographic minus"),
        (b"tolerance = 0,001", "with a point"),
        (b"# Acebr\xf3n\nf = '\xb5'", "line 1 is not valid UTF-8"),
    ],
)
def test_broken_files_say_how_to_mend_them(text, advice, tmp_path):
    (tmp_path / "case.toml").write_bytes(text)
    with pytest.raises(pdd.InputError, match=advice):
        pdd.solve(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: "torsion", {"tol": 1e-3}, "did you mean 'tolerance'"),
        (lambda: pdd.SDE({"X": 1}, drift="-X", quantity="X"), {}, "model.drift: give the terms by"),
        (lambda: pdd.SDE({"X": 1}, quantity="X", parameters=[1]), {}, "parameters: give them by name"),
        (lambda: pdd.Dispersion(interval=[0.1, 0.2]), {}, "quantity.interval: plays no part"),
    ],
)
def test_slips_in_python_are_named(problem, options, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(problem(), 0.1, **options)
