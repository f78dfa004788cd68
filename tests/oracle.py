"""Independent answers: the equations as written, and brute-force importance sampling.

Nothing here uses pymc_sve. Arrays have one row for each sample.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, gamma, logsumexp


def power(H=0.4, C=0.7):
    """K(t); or with a step d, the mean of K over (t - d, t)."""
    H, C = np.reshape(H, (-1, 1)), np.reshape(C, (-1, 1))

    def kernel(t, d=None):
        return C * t**H if d is None else C * (t ** (H + 1) - (t - d) ** (H + 1)) / ((H + 1) * d)

    def within(lags, d):
        """The means of K and of K^2 over two steps that lie so many apart."""

        def mean(size, power):
            corners = [np.maximum(lags + k, 0) ** (power + 2) for k in (1, 0, -1)]
            return (
                size
                * d**power
                * (corners[0] - 2 * corners[1] + corners[2])
                / ((power + 1) * (power + 2))
            )

        return mean(C, H), mean(C**2, 2 * H)

    kernel.within = within
    return kernel


def rough(H=0.1):
    return power(np.subtract(H, 0.5), 1 / gamma(np.add(H, 0.5)))


def matched(integral, of_squares, steps, d):
    """The weights by lag, from the integrals of K and of K^2 from zero up to any time."""
    K = np.diff(integral(d * np.arange(max(steps, 16) + 1))) / d
    K[..., :1] = np.sqrt(of_squares(16 * d) / d - (K[..., 1:16] ** 2).sum(axis=-1, keepdims=True))
    return K[..., :steps]


def matched_rough(H, steps, d):
    a = H + 0.5
    return matched(
        lambda t: t**a / gamma(a + 1), lambda t: t ** (2 * H) / (2 * H * gamma(a) ** 2), steps, d
    )


def direct_sum(p, kernel, w, level):
    """V at the end of each period, and each period's sums of sqrt|v| w and of |v| d.

    The dynamics are log ones if `p` has theta, and otherwise square-root ones; or `implicit`.
    Log ones take step means, unless `p` has the `scheme` "euler".
    """
    if "implicit" in p:
        return implicit_sum(p, kernel, w, level)
    if has_means(p):
        return means_sum(p, kernel, w, level)
    count, steps = w.shape
    d, is_log = 2.0**-level, "theta" in p
    K = kernel(d * np.arange(steps, 0, -1), d if is_log else None)
    x, z = np.empty((count, steps + 1)), np.empty((count, steps))
    x[:, 0] = np.log(p["V0"]) if is_log else p["V0"]
    for k in range(steps):
        if is_log:
            z[:, k] = p["lam"] * (np.log(p["theta"]) - x[:, k]) * d + p["nu"] * w[:, k]
        else:
            noise = p["nu"] * np.abs(x[:, k]) ** 0.5 * w[:, k]
            z[:, k] = (p["kappa"] - p["lam"] * x[:, k]) * d + noise
        x[:, k + 1] = x[:, 0] + (K[:, steps - k - 1 :] * z[:, : k + 1]).sum(axis=1)
    v = np.exp(x) if is_log else x
    size = np.abs(v[:, :-1])
    leverage = (size**0.5 * w).reshape(count, -1, 2**level).sum(axis=2)
    return v[:, 2**level :: 2**level], leverage, d * size.reshape(count, -1, 2**level).sum(axis=2)


def has_means(p):
    return "theta" in p and "implicit" not in p and p.get("scheme") != "euler"


def unseen_variance(p, kernel, level):
    """That of log V about its mean over a step."""
    d = 2.0**-level
    K, squares = kernel.within(np.arange(16.0), d)
    pull = p["lam"] * K[:, 0] * d
    left_out = (squares - K**2).sum(axis=1) - K[:, 0] ** 2 * pull / (1 + pull)
    return np.minimum(p["nu"] ** 2 * d * left_out, 400)


def own_slope(p, kernel, level):
    """Of a step's mean log V, in its own increment."""
    first = kernel.within(np.zeros(1), 2.0**-level)[0][:, 0]
    return p["nu"] * first / (1 + p["lam"] * first / 2**level)


def coherent(p, kernel, level):
    """With the rho that the returns have with the sums of `direct_sum`."""
    if not has_means(p) or "rho" not in p:
        return p
    excess = 1 + own_slope(p, kernel, level) ** 2 / 2 ** (level + 2)
    return p | {"rho": p["rho"] * np.exp(-unseen_variance(p, kernel, level) / 8) * excess**0.5}


def means_sum(p, kernel, w, level):
    """The same for the log model. Each step's mean x solves an equation of its own."""
    (count, steps), d = w.shape, 2.0**-level
    K, unseen = kernel.within(np.arange(steps + 1.0), d)[0], unseen_variance(p, kernel, level)
    pull, inflow = p["lam"] * K[:, 0] * d, p["lam"] * np.log(p["theta"]) * d
    own = own_slope(p, kernel, level)
    before, (x, z) = np.empty((count, steps + 1)), np.empty((2, count, steps))
    for j in range(steps + 1):
        past = (K[:, j:0:-1] * z[:, :j]).sum(axis=1)
        before[:, j] = (np.log(p["V0"]) + past + K[:, 0] * inflow) / (1 + pull)
        if j < steps:
            x[:, j] = before[:, j] + own * w[:, j]
            z[:, j] = inflow - p["lam"] * x[:, j] * d + p["nu"] * w[:, j]
    V, v = (np.exp(logs + unseen[:, None] / 2) for logs in (before, x))
    sums = ((v / (1 + own[:, None] ** 2 * d / 4)) ** 0.5 * (w - own[:, None] * d / 2), v * d)
    return V[:, 2**level :: 2**level], *(x.reshape(count, -1, 2**level).sum(axis=2) for x in sums)


def implicit_sum(p, kernel, w, level):
    """The same for the rough Heston scheme. Each step has two entries of `w`."""
    d, count, steps = 2.0**-level, len(w), w.shape[1] // 2
    integrals = d * kernel(d * np.arange(1, steps + 2), d)
    first, theta, lam, nu = integrals[:, 0], p["theta"], p["lam"], p["nu"]
    means, (U, Z, z) = np.empty((count, steps + 1)), np.empty((3, count, steps))
    for i in range(steps + 1):
        A = (p["V0"] + first * lam * theta) * d + (integrals[:, i:0:-1] * z[:, :i]).sum(axis=1)
        m = means[:, i] = A / (1 + lam * first)
        if i == steps:
            break
        # The two roots of Michael, Schucany and Haas's method; a positive normal tries the larger.
        normal, other = w[:, 2 * i] / d**0.5, w[:, 2 * i + 1] / d**0.5
        ratio = m * normal**2 / (A / (nu * first)) ** 2
        larger = m * (1 + ratio / 2 + np.sqrt(ratio + ratio**2 / 4))
        stays = (normal > 0) & (stats.halfnorm.cdf(abs(other)) > (larger - m) / (larger + m))
        U[:, i] = np.where(stays, larger, m**2 / larger)
        Z[:, i] = ((1 + lam * first) * U[:, i] - A) / (nu * first)
        z[:, i] = lam * (theta * d - U[:, i]) + nu * Z[:, i]
    sums = (x.reshape(count, -1, 2**level).sum(axis=2) for x in (Z, U))
    return means[:, 2**level :: 2**level] / d, *sums


def law(p, V, leverage, variance):
    """SciPy's distribution of each observation. `p` has rho, r and perhaps df, or else sigma."""
    column = {
        name: np.reshape(p[name], (-1, 1)) for name in ("rho", "r", "df", "sigma") if name in p
    }
    if "rho" not in p:
        return stats.norm(V, column["sigma"])
    mean, spread = column["r"] + column["rho"] * leverage, (1 - column["rho"] ** 2) * variance
    mean = mean + p.get("shift", 0.0)
    for period in np.flatnonzero(p.get("stale", [])[: mean.shape[1] - 1]):
        mean[:, period + 1] += mean[:, period]
        spread[:, period + 1] += spread[:, period]
    if "df" not in p:
        return stats.norm(mean, np.sqrt(spread))
    return stats.t(column["df"], mean, np.sqrt(spread / stats.t.var(column["df"])))


def laws(p, V, leverage, variance):
    """The main series' `law`, then that of any realised measure.

    `p` may hold, by period, a `shift` of the mean return and a `boost` of the log variance. Where
    it has `stale`, that period's move is part of the next return.
    """
    boost = np.exp(p.get("boost", 0.0))
    main = law(p, V, leverage * boost**0.5, variance * boost)
    if "realized_sd" not in p:
        return [main]
    sd, bias = (np.reshape(p[name], (-1, 1)) for name in ("realized_sd", "realized_bias"))
    return [main, stats.lognorm(sd, scale=np.exp(bias) * variance * boost)]


def log_densities(p, y, V, leverage, variance):
    """Of each period's observations, which may have a row for each series; missing ones give zero.

    A `density` in `p` replaces the `laws`.
    """
    if "density" in p:
        return np.where(np.isnan(y), 0.0, p["density"](y, V))
    pairs = zip(laws(p, V, leverage, variance), np.atleast_2d(y), strict=False)
    return sum(np.where(np.isnan(row), 0.0, one.logpdf(row)) for one, row in pairs)


def increments(rng, count, periods, level, motions=1):
    return rng.normal(0, 2 ** (-level / 2), (count, motions * periods * 2**level))


def coarsen(w):
    return w[:, 0::2] + w[:, 1::2]


def default_priors(rng, count, names):
    normals = dict(zip(names, rng.standard_normal((len(names), count)), strict=True))
    transforms = {"rho": lambda z: np.tanh(z / 2), "r": lambda z: z}
    return {name: transforms.get(name, np.exp)(z) for name, z in normals.items()}


def noise_spread(lam, H):
    """Under the rough kernel: the root of the integral of K^2 over the time that lam sets."""
    time = 1 / (lam ** (1 / (H + 0.5)) + 1e-3)
    return np.sqrt(((time + 0.1) ** (2 * H) - 0.1 ** (2 * H)) / (2 * H)) / gamma(H + 0.5)


def log_model_priors(rng, count):
    """The defaults of the log model, as its page gives them, for a scale of one."""
    z = rng.standard_normal((7, count))
    lam, H = expit(-3 + 1.5 * z[2]), rng.uniform(0, 0.5, count)
    p = {"V0": 0.6 * np.exp(1.5 * z[0]), "theta": 0.6 * np.exp(1.5 * z[1]), "lam": lam}
    p |= {"nu": np.exp(0.5 * z[3]) / noise_spread(lam, H), "rho": np.tanh(0.75 * z[4])}
    a = H + 0.5
    within = p["nu"] ** 2 * (1 / (4 * H * a) - 1 / (a * (a + 1)) ** 2) / gamma(a) ** 2
    p |= {name: p[name] * np.exp(-np.minimum(within, 400) / 2) for name in ("V0", "theta")}
    return p | {"r": z[5], "df": 2 + np.exp(2 + z[6]), "H": H}


class BruteForce:
    """The posterior, by weighting draws from the prior with their likelihood."""

    def __init__(self, y, p, kernel, level, rng, count):
        self.p, y = p, np.asarray(y, dtype=float)
        w = increments(rng, count, y.shape[-1], level, motions=1 + ("implicit" in p))
        path = direct_sum(p, kernel, w, level)
        self.V, self.volatility = path[0], np.sqrt(path[2])
        logs = log_densities(coherent(p, kernel, level), y, *path).sum(axis=1)
        self.weights = np.exp(logs - logsumexp(logs))
        self.log_evidence = logsumexp(logs) - np.log(count)
        self.log_evidence_error = np.sqrt(self.weights @ self.weights - 1 / count)

    def mean(self, values):
        """The posterior mean and its standard error."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights**2 @ (values - mean) ** 2)


def assert_agree(first, second, what=""):
    """Two (value, standard error) pairs lie within four standard errors of each other."""
    z = (np.asarray(first[0]) - second[0]) / np.hypot(first[1], second[1])
    assert np.all(np.isfinite(first[1])), what
    assert np.all(np.abs(z) < 4), f"{what}: {first} against {second}, z = {z}"


def mean_and_error(samples):
    samples = np.asarray(samples)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
