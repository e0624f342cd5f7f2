"""The L2 test: whether jumps explain the Gram matrix better than any stationary noise does.

Stationary noise is close to diagonal in the cosine basis, so there a noise is a spectrum. The Gram
matrix is taken to be Wishart's, with a degree of freedom for each independent series.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.linalg import orth, qr
from scipy.optimize import nnls

from .._tuning import MOST_FREEDOM, SLOW_PANEL_COST
from ..stats.pruning import weakest_of_their_runs
from ..stats.triples import triples_of
from ..summary.pooled import Cusums, Pooled, robust_spread

_N_BRIEF = 6  # of the basic spectra, which come first and have no memory beyond three steps
_SLOW = (
    (0.7, 1),
    (0.3, 1),
    (0.1, 1),
    (0, 1),
    (0.7, 3),
    (0.3, 2),
    (0, 2),
)  # Matérn's knee and power
_MOST_ITERATIONS = 4  # of Fisher scoring, from the last fit
_SETTLED = 0.1  # a relative move of the spectrum, after which the next would be far smaller
_DROPPED = 0.4  # the share of many jumps that one round of elimination takes


class SpectralFit(NamedTuple):
    """Of one set of jumps, beside the spectrum that suits it best."""

    dates: np.ndarray  # at which the jumps lie
    log_likelihood: float
    is_slow: bool  # whether the noise may have a long memory
    gains: np.ndarray  # in log likelihood, of each jump beside the others
    ratios: np.ndarray  # of each jump's energy to the noise's
    spectrum: np.ndarray  # (frequency)
    contrasts: np.ndarray  # (frequency, jump): each one's best estimator, with a null variance of 1


def _basic_spectra(n_dates: int) -> np.ndarray:
    """Return the (spectrum, frequency) shapes of which every noise is a mixture."""
    s = (2 * np.sin(np.maximum(np.arange(n_dates), 0.5) * np.pi / n_dates / 2)) ** 2
    brief = [np.ones(n_dates), s, 4 - s, (3 - s) ** 2, (4 - s) ** 3, s * (4 - s)]
    return np.array(brief + [(knee**2 + s) ** -power for knee, power in _SLOW])


class Spectra:
    """Fits noises and jumps to a pooled panel."""

    def __init__(self, pooled: Pooled, design: np.ndarray, least: float) -> None:
        """`design` is (date, column). `least` is the noise's power if that is known, or else 0."""
        n_dates = len(pooled.steps)
        self._roots = np.sqrt(pooled.weights)[:, None]
        self._values = self._cosines(pooled.values)
        self._design = orth(self._cosines(design), rcond=1e-6)
        time = np.linspace(-1, 1, n_dates)[:, None]
        self._drifts = self._cosines(time ** [1, 2])
        self._basic = _basic_spectra(n_dates)
        self._least = least
        self._fits: dict[bytes, SpectralFit] = {}
        self.cusums = Cusums(pooled.values, pooled.weights[:, None])
        power = np.square(self._values).sum(axis=1) + 1e-300
        self._last = [np.full(n_dates, np.median(power))] * 2
        # The energies of short windows vary by chance alone, unless the noise is not stationary.
        middles = np.arange(1, n_dates)
        shortest = self.cusums.energies(triples_of(middles - 1, middles, middles + 1))
        middles = np.arange(2, n_dates - 1)
        short = self.cusums.energies(triples_of(middles - 2, middles, middles + 2))
        by_frequency = 4 / (robust_spread(np.diff(np.log(power[n_dates // 8 :]))) ** 2 + 1e-12)
        by_time = 4 / (robust_spread(np.log(short + 1e-300)) ** 2 + 1e-12)
        self.freedom = float(np.clip(min(by_frequency, by_time), 1, MOST_FREEDOM))
        usual = max(np.median(shortest), np.median(short)) * (1 + 0.7 / self.freedom)
        self.usual_energy = max(float(usual), least, 1e-9 * float(power.mean()))

    def _cosines(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(dct(values * self._roots, axis=0, norm="ortho"))

    def _jump_columns(self, dates: np.ndarray) -> np.ndarray:
        return self._cosines(np.arange(len(self._values))[:, None] >= dates)

    def drift_degree(self, dates: np.ndarray, cost: float, is_slow: bool) -> int:
        """Return 2 if a curve gains its cost beside those jumps, 1 if a slope does, or else 0."""
        drifts = self._drifts - self._design @ (self._design.T @ self._drifts)
        degrees = np.flatnonzero(np.linalg.norm(drifts, axis=0) > 1e-3)
        columns = np.hstack([self._jump_columns(dates), drifts[:, degrees]])
        fit = self._fit(
            dates, columns, self._basic[: None if is_slow else _N_BRIEF], self._last[is_slow]
        )
        return int(degrees[fit.gains[len(dates) :] > cost].max(initial=-1)) + 1

    def beside_drift(self, degree: int) -> "Spectra":
        """Return the same, with a polynomial of that degree in the design."""
        other = copy.copy(self)
        other._fits = {}
        other._design = orth(np.hstack([self._design, self._drifts[:, :degree]]), rcond=1e-6)
        return other

    def evidence(self, ratios: np.ndarray) -> np.ndarray:
        """Return the log likelihood ratio of energies that are so many times the noise's."""
        ratios = np.maximum(ratios, 1)
        return np.asarray(self.freedom / 2 * (ratios - 1 - np.log(ratios)))

    def fit(self, dates: np.ndarray) -> SpectralFit:
        """Return the better of a brief noise and one that may be slow, which has a cost."""
        if (known := self._fits.get(dates.tobytes())) is not None:
            return known
        jumps = self._jump_columns(dates)
        brief = self._fit(dates, jumps, self._basic[:_N_BRIEF], self._last[0])
        slow = self._fit(dates, jumps, self._basic, self._last[1])
        self._last = [brief.spectrum, slow.spectrum]
        slow = slow._replace(log_likelihood=slow.log_likelihood - SLOW_PANEL_COST)
        best = max(brief, slow, key=lambda fit: fit.log_likelihood)
        self._fits[dates.tobytes()] = best
        return best

    def _fit(
        self, dates: np.ndarray, jumps: np.ndarray, basic: np.ndarray, spectrum: np.ndarray
    ) -> SpectralFit:
        """Fit the noise's spectrum by REML, and score the jumps as a spiked covariance model.

        Args:
            dates: The jumps' positions.
            jumps: The (frequency, column) regressors under test, in the cosine basis.
            basic: The (shape, frequency) spectra, of which the noise is a non-negative mixture.
            spectrum: The (frequency) starting value of Fisher scoring.
        """
        columns = np.asfortranarray(np.hstack([self._design, jumps]))
        n_fixed = self._design.shape[1]
        last = spectrum
        for turn in range(_MOST_ITERATIONS + 1):
            roots = np.sqrt(spectrum)[:, None]
            basis, triangle = qr(columns / roots, mode="economic", check_finite=False)
            whitened = self._values / roots
            products = basis.T @ whitened
            whitened -= basis @ products
            power = np.einsum("fc,fc->f", whitened, whitened)
            if turn == _MOST_ITERATIONS or (turn and abs(spectrum / last - 1).max() < _SETTLED):
                break
            last = spectrum
            left = np.sqrt(np.maximum(1 - np.einsum("fc,fc->f", basis, basis), 1e-9))
            shapes = (basic * left / spectrum).T
            norms = np.linalg.norm(shapes, axis=0)
            spectrum = (nnls(shapes / norms, power / left, maxiter=300)[0] / norms) @ basic
            spectrum = np.maximum(spectrum, max(1e-6 * self.usual_energy, self._least))
        products = products[n_fixed:]
        n_jumps = jumps.shape[1]
        powers = np.linalg.eigvalsh(products @ products.T)
        # Only what stands out of the Marchenko-Pastur law is fitted, and pays Akaike's price.
        spikes = powers[powers > 0.9 * (1 + math.sqrt(n_jumps / self.freedom)) ** 2]
        price = len(spikes) * (n_jumps - len(spikes) / 2) / 2
        determinant = np.log(spectrum).sum() + 2 * np.log(abs(np.diag(triangle)[:n_fixed])).sum()
        misfit = self.freedom / 2 * (determinant + power.sum() + powers.sum())
        inverse = np.linalg.inv(triangle[n_fixed:, n_fixed:] + 1e-12 * np.eye(n_jumps))
        inverse /= np.linalg.norm(inverse, axis=1, keepdims=True)
        ratios = np.square(inverse @ products).sum(axis=1)
        return SpectralFit(
            dates=dates,
            is_slow=len(basic) > _N_BRIEF,
            log_likelihood=float(self.evidence(spikes).sum() - price - misfit),
            gains=self.evidence(ratios),
            ratios=ratios,
            spectrum=spectrum,
            contrasts=basis[:, n_fixed:] @ inverse.T / roots,
        )

    def pruned(self, dates: np.ndarray, cost: float) -> SpectralFit:
        """Drop the weakest jumps until none is left, and return the best set on the way.

        Each jump's gain is then no more than what the whole set gains, beyond the others' costs.
        """
        path = [self.fit(dates)]
        while len(dates):
            gains = path[-1].gains
            least = max(cost, np.quantile(gains, _DROPPED * (len(gains) > 3)))
            dates = np.delete(dates, weakest_of_their_runs(gains, gains <= least))
            path.append(self.fit(dates))
        none = self.fit(dates).log_likelihood
        best = max(path, key=lambda fit: fit.log_likelihood - cost * len(fit.dates))
        whole = best.log_likelihood - cost * (len(best.dates) - 1) - none
        return best._replace(gains=np.minimum(best.gains, whole))

    def in_time(self, fit: SpectralFit) -> tuple[np.ndarray, np.ndarray]:
        """Return each jump's (date, jump) contrast, and what noise alone projects on it.

        The latter is taken half a standard error high, since a jump is chosen where it is high.
        """
        noise = fit.spectrum[:, None] * fit.contrasts * (1 + math.sqrt(0.5 / self.freedom))
        contrasts, noise = (idct(part, axis=0, norm="ortho") for part in (fit.contrasts, noise))
        return contrasts * self._roots, noise / self._roots
