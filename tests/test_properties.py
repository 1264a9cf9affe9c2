"""Random contracts and markets, extremes included: finite, free of arbitrage, and at parity."""

from dataclasses import replace

import hypothesis.strategies as st
import numpy as np
from hypothesis import given

import fastcas as fc


def reals(low, high, *special):
    return st.sampled_from([low, high, *special]) | st.floats(low, high)


@st.composite
def rates(draw, low, high):
    if draw(st.integers(0, 4)):
        return draw(reals(low, high, 0))
    return fc.Curve([0.3, 1.7, 4], [draw(reals(low, high, 0)) for _ in range(3)])


@st.composite
def black_scholes(draw, scale):
    assets = draw(st.sampled_from([1, 1, 2, 2, 3, 6]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    factor = rng.normal(size=(assets, draw(st.integers(1, assets + 1))))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    vols = [draw(rates(0, 2)) for _ in range(assets)]
    return fc.BlackScholes(scale * rng.uniform(0.5, 2, assets), vols, correlation=factor @ factor.T)


@st.composite
def stochastic(draw, scale):
    kind = draw(st.sampled_from([fc.Heston, fc.HullWhite, fc.GarchDiffusion, fc.SteinStein]))
    own = [
        draw(reals(0, 0.5, 0.04)),
        draw(reals(0, 12, 1)),
        draw(reals(0, 0.5, 0.04)),
        draw(reals(0, 1.5, 0.3)),
    ]
    if kind is fc.HullWhite:
        own[1:3] = [draw(reals(-1, 0.3, 0))]
    return kind(scale, *own, draw(reals(-1, 1, 0, -0.7)))


@st.composite
def problems(draw):
    scale = draw(st.sampled_from([1e-4, 1, 100, 1e8]))
    model = draw(black_scholes(scale) | stochastic(scale))
    model = replace(model, rate=draw(rates(-0.05, 0.2)), dividend=draw(rates(-0.05, 0.2)))
    maturity = draw(reals(0, 10, 1 / 8760, 0.25, 1))
    times = st.lists(reals(0, 1).map(lambda share: share * maturity), min_size=1, max_size=5)
    fixings = draw(st.integers(1, 12) | times | st.just("continuous"))
    past = [] if fixings == "continuous" else draw(st.lists(reals(0, 3 * scale), max_size=2))
    weights = [draw(reals(-2, 2, 0, 1, 1, 1)) for _ in range(np.size(model.spot))]
    strikes = sorted(scale * draw(reals(-2, 5, 0, 1)) for _ in range(3))
    return (
        fc.Option(strikes, maturity, fixings=fixings, weights=weights, past_fixings=past),
        model,
        scale,
    )


def error(estimate):
    return 10 * estimate.stderr + 3 * estimate.bias


@given(problems())
def test_bounds_parity_and_monotonicity(problem):
    option, model, scale = problem
    call, put = (fc.price(replace(option, kind=kind), model, n=64) for kind in ("call", "put"))
    # A deterministic market gives the forward; and the most that the sum's size can be.
    still = fc.BlackScholes(model.spot, 0, correlation=0, rate=model.rate, dividend=model.dividend)
    intrinsic = [fc.price(replace(option, kind=kind), still).value for kind in ("call", "put")]
    gross = fc.price(
        replace(option, strike=-np.abs(option.strike), weights=np.abs(option.weights)), still
    )
    slack = error(call) + error(put) + 1e-9 * (gross.value + scale)
    assert (np.abs(call.value - put.value - np.subtract(*intrinsic)) <= slack).all()
    for estimate, least in zip((call, put), intrinsic, strict=True):
        assert (least - slack <= estimate.value).all()
        assert (estimate.value <= gross.value + slack).all()
    assert (np.diff(call.value) <= 2 * slack.max()).all()


@given(problems())
def test_digitals_add_up_to_the_discount(problem):
    option, model, _ = problem
    call, put = (
        fc.price(replace(option, kind=k, payoff="digital"), model, n=64) for k in ("call", "put")
    )
    discount = fc.price(fc.Option(-1, option.maturity, payoff="digital"), model).value
    assert (np.abs(call.value + put.value - discount) <= error(call) + error(put) + 1e-9).all()


@given(problems(), st.sampled_from(["vanilla", "digital", "average_strike"]))
def test_greeks_are_finite(problem, payoff):
    option, model, _ = problem
    option = replace(
        option, payoff=payoff, strike=None if payoff == "average_strike" else option.strike[1]
    )
    for estimate in fc.greeks(option, model, n=16).values():
        assert np.isfinite(estimate.interval()).all()


@given(
    problems(),
    st.sampled_from(["mc", "rqmc-pca", "rqmc-as", "preint-std", "preint-pca", "preint-cas"]),
)
def test_the_papers_methods_are_finite(problem, method):
    option, model, _ = problem
    assert np.isfinite(fc.price(option, model, n=16, method=method).interval()).all()
