"""Edited saved fits. One may load or be refused, but runs no code and takes little memory."""

import builtins
import io
import json
import re
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from marks import rare, thorough
from simulated import event_times

import hlik
from hlik.storage.archive import VERSION

DATA = event_times(1).assign(
    f=lambda d: np.array(list("uv"))[d["c"]], p=lambda d: d["x"] ** 2, t=np.arange(80) % 9
)
MODEL = "time ~ x + f + p + w + t + status + (1 | g)"
RUN = "open('ran','w').write('')"


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    hlik.fit(MODEL, DATA).save(path := tmp_path_factory.mktemp("saved") / "fit")
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture
def load(members, tmp_path, monkeypatch):
    """Writes the file with some changes, and loads it while `eval` and `exec` are watched."""
    monkeypatch.chdir(tmp_path)
    evaluated = []

    def watched(original):
        def spy(*arguments):
            caller = sys._getframe(1)
            if caller.f_globals["__name__"].startswith(("hlik", "formulaic", "pandas")):
                evaluated.append(arguments[0])
            return original(*(arguments if arguments[1:] else (*arguments, caller.f_globals)))

        return spy

    def load(change=None, others=(), method=zipfile.ZIP_DEFLATED):
        header = json.loads(members["fit.json"])
        header = (change and change(header)) or header
        with zipfile.ZipFile("fit", "w", method) as archive:
            for name, each in (members | {"fit.json": json.dumps(header)} | dict(others)).items():
                archive.writestr(name, each)
        with monkeypatch.context() as patch:
            for name in ("eval", "exec"):
                patch.setattr(builtins, name, watched(getattr(builtins, name)))
            tracemalloc.start()
            try:
                return hlik.load("fit")
            finally:
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                assert not evaluated and [each.name for each in tmp_path.iterdir()] == ["fit"]
                assert peak < 600e6

    return load


def renamed(node, names):
    if isinstance(node, dict):
        return {key: renamed(value, names) for key, value in node.items()}
    if isinstance(node, list):
        return [renamed(each, names) for each in node]
    return names.get(node, node) if isinstance(node, str) else node


def with_model(text, version=VERSION):
    """An earlier version's equations are read before anything else in the file."""
    return lambda header: renamed(header, {MODEL: text}) | {"version": version}


def test_the_watch_sees_what_a_typed_equation_evaluates(load, monkeypatch):
    assert load().converged
    monkeypatch.setattr(hlik, "load", lambda _: hlik.fit("x ~ I([e for e in w] + w)", DATA))
    with pytest.raises(AssertionError, match="code object"):
        load()


@pytest.mark.parametrize(
    "term",
    [
        f"I({RUN} + x)",
        f"{{{RUN} + x}}",
        "offset(np.save('ran', x))",
        "I(x.to_csv('ran'))",
        "I(x.pipe(exec))",
        "I(np.load.__globals__)",
        "I(np.lib.npyio.save('ran', x))",
        "I(contr.mro())",
        "(0 + I(x.to_csv('ran')) | g)",
        "ar1(x.to_csv('ran'))",
        f"ar1(t, step=eval({RUN!r}))",
        "C(x, lambda: open('ran', 'w'))",
        "I([open('ran', 'w') for _ in x])",
        "I(f'{x.__class__}')",
        "scale(x, _state={})",
        "log(x, out=w)",
        "I(x + (z := 1))",
        "I(1 << 10**10)",
        "I(9 ** 9 ** 9 ** 9)",
    ],
)
def test_a_file_cannot_run_code(term, load):
    with pytest.raises(ValueError, match="only arithmetic and known transforms"):
        load(with_model(f"time ~ {term}"))


@thorough
@pytest.mark.parametrize(
    "term",
    [
        "I(x * 9**9**9)",
        "I(t ** t ** t ** t ** t)",
        "I(np.power([10**30], [10**30]) * x)",
        "I(x * round(5, -10**9))",
        "I(f * 10**10)",
        "C(f + 'a' * 10**7)",
        "C('%0999999999d' % t)",
        "bs(x, knots=[0] * 10**10)",
        "I(np.mean([[x] * 10**4] * 10**4))",
        "I(np.maximum([[0]] * 10**5, [0] * 10**5))",
        "poly(x, 10**8)",
        "poly(x, 9000)",
        "bs(x, df=9000)",
        "bs(x, degree=5000)",
        "cr(x, df=2000)",
        "hashed(g, 10**9)",
        "hashed(g, 9000, Sum)",
        "C(x):C(p):C(w)",
        "[" + "*".join(f"I(x + {k})" for k in range(30)) + "]",
        "(" + "*".join(f"I(x + {k})" for k in range(30)) + ") %in% w",
        ":".join(f"C(x > {k + 9})" for k in range(12)),
        "seasonal(t, period=10**9)",
        "seasonal(t, period=9000)",
        "rw(t + (t > 7) * 10**7, order=2)",
        "(poly(x, 19) |p| g) + (poly(w, 9) |p| g)",
        " + ".join(f"(poly(x + {k}, 20) || g)" for k in range(40)),
    ],
    ids=lambda term: term[:40],
)
@pytest.mark.parametrize("version", [2, VERSION])
def test_a_short_equation_cannot_take_much(term, version, load):
    with pytest.raises(ValueError) as refusal:
        load(with_model(f"time ~ {term}", version))
    assert not re.search("Memory|allocate|it is too large", str(refusal.value))


def array(shape, dtype="<f8", content=b""):
    file = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + content


LONG = {"range": [0, 10**10, 1, None]}
EMPTY = {"array": 99}
SPOILT = {
    "a packed array": (None, {"0.npy": array((10**8,), "|i1", bytes(10**8))}),
    "an array's header": (None, {"0.npy": array((10**12, 0))}),
    "a packed header": (None, {"fit.json": b"[" + b"[]," * 10**7 + b"[]]"}),
    "one array, often": ([EMPTY] * 1000, {"99.npy": array((10**6,), "<f8", bytes(8 * 10**6))}),
    "an index": ({"series": [1.0, LONG, None]}, {}),
    "a shape": (
        {"sparse": [EMPTY, EMPTY, EMPTY, {"tuple": [10**10, 10**10]}]},
        {"99.npy": array((0,), "<i8")},
    ),
    "a long label": (
        {"index": [{"objects": [EMPTY, ["a" * 10**5]]}, None]},
        {"99.npy": array((10**5,), "|i1", bytes(10**5))},
    ),
}


@pytest.mark.parametrize("name", SPOILT)
def test_a_small_file_cannot_unpack_to_much(name, load):
    value, others = SPOILT[name]
    with pytest.raises(ValueError, match=r"too large.* MB that it is allowed"):
        load(lambda header: header | {"notes": value}, others)


def plain(**entries):
    return {"dict": [list(entries), list(entries.values())]}


def learnt(term, **state):
    transforms = plain(transforms=plain(**{term: plain(**state)}))
    return {"learnt": plain(expressions=plain(**{term: transforms}))}


@pytest.mark.parametrize(
    ("term", "entries", "shape"),
    [
        ("bs(x)", learnt("bs(x)", knots=EMPTY), (10**6,)),
        ("cr(x, df=3)", learnt("cr(x, df=3)", knots=EMPTY), (10**4,)),
        ("scale(x)", learnt("scale(x)", center=EMPTY), (10**6, 1)),
        ("x", {"is_used": EMPTY}, (10**7,)),
    ],
)
def test_what_was_learnt_or_left_out_cannot_take_much(term, entries, shape, load):
    def change(header):
        header = with_model(f"time ~ {term}")(header)
        keys, values = header["responses"]["dict"][1][0]["dict"]
        values[:] = (dict(zip(keys, values, strict=True)) | entries).values()
        return header

    with pytest.raises(ValueError, match=r"too large|is no vector"):
        load(change, {"99.npy": array(shape, "|i1", bytes(shape[0]))})


def test_other_faults_of_a_file(load, members):
    np.save(pickled := io.BytesIO(), np.array([{}], dtype=object))
    for arguments, message in [
        ((None, {"0.npy": pickled.getvalue()}), "damaged.*allow_pickle"),
        ((lambda header: header | {"version": 99},), "Upgrade"),
        ((lambda header: header | {"values": 1},), "damaged"),
        ((lambda header: header | {"results": []},), "damaged"),
        ((lambda header: header | {"notes": {"decimal": ["1e999999999"]}},), "out of range"),
        ((None, {"fit.json": members["fit.json"][:-20]}), "damaged"),
        ((None, (), zipfile.ZIP_BZIP2), "another method"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(*arguments)


PIECES = [RUN, f"+{RUN}+", "__import__('os').mkdir('ran')", "x", "{x.__class__}", "np", "C", "\\"]
PIECES += [*"`'\"()[]{}|~+:,#\n ", '"]', "')", "__", "lambda:", "Q(", "9**9**9**9"]
PLACES = [
    "time ~ {} + `{}`",
    "time ~ I(`{}` + 0) + scale({})",
    "time ~ C(`{}`, Treatment('{}'))",
    "time ~ offset({}) + offset(x+`{}`+0)",
    "time ~ (`{}` | `{}`)",
    "time ~ spline(`{}`, knots={})",
    "time ~ ar1({} | `{}`) + Q('{}')",
    "cbind({}, `{}`) ~ x",
    "Surv(t+`{}`+0, status) ~ `{}`",
    "Surv({}, status) ~ strata({})",
    "time ~ (1 |{}| g); var(mu|g) ~ `{}`",
    MODEL,
]


@thorough
@pytest.mark.parametrize("seed", [rare(k) if k > 3 else k for k in range(20)])
def test_fuzzed_names_levels_and_equations(seed, load):
    rng = np.random.default_rng(seed)
    for place in PLACES * 3:
        texts = ["".join(rng.choice(PIECES, rng.integers(1, 4))) for _ in range(5)]
        names = dict(zip(["p", "w", "f", "u", "v"], texts, strict=True))
        names |= {MODEL: place.format(*rng.choice(texts[:3], 3))}
        names |= {"gaussian": "bernoulli" if "Surv" in place else "gaussian"}
        with pytest.raises(ValueError):  # the unknowns no longer fit, if nothing else
            load(lambda header, names=names: renamed(header, names))


@pytest.mark.parametrize("text", [RUN, f"'+{RUN}+'", f'"]+{RUN}+["', "a) + (b", "{0.__class__}"])
def test_such_names_and_levels_are_only_text(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = DATA.assign(**{text: DATA["x"]}, f=DATA["f"].replace("v", text))
    fit = hlik.fit(f"time ~ f + offset(`{text}` / 9) + (1 | f:g)", data)
    fit.save("fit")
    np.testing.assert_allclose(hlik.load("fit").predict(data), fit.fitted())
    assert [each.name for each in tmp_path.iterdir()] == ["fit"]
