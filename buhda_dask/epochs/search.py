"""A panel's epochs: the best count of the least-squares path, and the epochs' states."""

import numpy as np

from .._tuning import LEAST_LEFT, MOST_EPOCH_PRICE
from ..derived import Derived
from ..stats.pruning import is_among
from .gains import Gains, Standardised
from .partitions import Path, best_path, most_candidates
from .price import Noise, Price, autocorrelation_time, autocorrelations
from .states import merges_of

_FIRST_MOST = 32  # changes in a path, unless the best count comes near that
_MOST_CHANGES = 256  # in a path, unless more are asked for
_COARSE = 128  # candidates, where only the criterion's least value matters
_PLAIN = 2.0  # times what chance gives, that a cut gains if the advice is to name it


class Mixture:
    """The derived panels of one call, on the same dates, as one least-squares problem.

    They are weighed by `weights_of`, or else equally.
    """

    def __init__(
        self,
        parts: list[tuple[Derived, Standardised]],
        n_series: int,
        weights: np.ndarray | None = None,
    ) -> None:
        noises = [Noise.of(part, of) for of, part in parts]
        weights = np.ones(len(parts)) if weights is None else weights
        self._shares = weights / weights.sum()
        self._gains = [part.gains() for _, part in parts]
        self.values = np.hstack(
            [
                part.weighted * share**0.5
                for (_, part), share in zip(parts, self._shares, strict=True)
            ]
        )
        self.noise = Noise(*(self._shares @ noises))
        self.clock = parts[0][1].clock
        self.price = Price.of(self.noise, self.clock is not None, n_series)
        has_products = all(part.has_products for _, part in parts)
        self.room = most_candidates(1 if has_products else self.values.shape[1])
        self.left = 1.0  # of the variation, before any cut
        if self.clock is not None:
            time = self.clock - self.clock.mean()
            self.left -= np.square(time @ self.values).sum() / (time @ time)

    @property
    def gains(self) -> Gains:
        return lambda triples: self._shares @ [gains(triples) for gains in self._gains]

    def plain_criterion(self, path: Path) -> np.ndarray:
        """Return the criterion of each count, if every epoch is a state of its own."""
        counts = np.arange(len(path.explained))
        return self.price.criterion(self.left - path.explained, counts, counts + 1)

    def coarse_path(self, fixed: np.ndarray, min_size: int) -> Path:
        return best_path(self.gains, fixed, min_size, _FIRST_MOST, _COARSE)


def weights_of(
    parts: list[tuple[Derived, Standardised]], n_series: int, fixed: np.ndarray, min_size: int
) -> np.ndarray:
    """Return the inverse of each derived panel's autocorrelation time, within its own epochs.

    So one that wanders does not hide the others, and one with clear steps keeps its weight.
    """
    times = np.ones(len(parts))
    for k, (of, part) in enumerate(parts if len(parts) > 1 else ()):
        alone = Mixture([(of, part)], n_series)
        path = alone.coarse_path(fixed, min_size)
        residuals = part.less_means(path.edges[int(alone.plain_criterion(path).argmin())])
        times[k] = autocorrelation_time(autocorrelations(residuals.weighted))
    return 1 / times


def chosen_path(
    mixture: Mixture, fixed: np.ndarray, min_size: int, asked: int | None
) -> tuple[Path, int]:
    """Return the best cuts for each count, and the best count unless one is `asked` for."""
    most = max(_FIRST_MOST, asked or 0)
    while True:
        path = best_path(mixture.gains, fixed, min_size, most, mixture.room)
        if asked is not None:
            return path, min(asked, len(path.edges) - 1)
        count = _best_count(mixture, path, fixed)
        if 4 * count <= 3 * most or most >= _MOST_CHANGES:
            return path, count
        most *= 2


def _best_count(mixture: Mixture, path: Path, fixed: np.ndarray) -> int:
    """Each count is judged with the states that suit it best. Lines do not recur."""
    criteria = mixture.plain_criterion(path)
    price = mixture.price
    counts = np.arange(len(criteria))
    left = mixture.left - path.explained
    bounds = price.criterion(left, counts, np.minimum(counts + 1, 2))
    for count in np.argsort(criteria, kind="stable") if mixture.clock is None else ():
        if count > 1 and bounds[count] < criteria.min():
            edges = path.edges[count]
            losses = merges_of(mixture.values, edges, ~is_among(edges[1:-1], fixed)).losses
            n_states = np.maximum(len(edges) - 1 - np.arange(len(losses)) - len(fixed[2:]), 2)
            criteria[count] = price.criterion(left[count] + losses, count, n_states).min()
    return int(criteria.argmin())


def states_of(
    mixture: Mixture, edges: np.ndarray, fixed: np.ndarray, n_states: int | None
) -> np.ndarray:
    """Return each epoch's state. Two share one if a cut between them would not pay."""
    if n_states is not None:
        merges = merges_of(mixture.values, edges, np.zeros(len(edges) - 2, bool))
        return merges.numbers(max(len(edges) - 1 - n_states, 0))
    if mixture.clock is not None:
        return np.arange(len(edges) - 1)
    merges = merges_of(mixture.values, edges, ~is_among(edges[1:-1], fixed))
    sums = np.add.reduceat(mixture.values, edges[:-1])
    left = 1 - np.square(sums).sum(axis=1) @ (1 / np.diff(edges))
    price = mixture.price.cut + mixture.price.state + 1 / mixture.price.n_dates
    logs = np.log(max(left, 0) + merges.losses + LEAST_LEFT)
    return merges.numbers(int(np.argmin(logs - price * np.arange(len(logs)))))


def lines_fit_better(
    levels: Mixture, lines: Mixture, fixed: np.ndarray, min_size: int, n_series: int
) -> bool:
    """Return whether the best partition into lines beats the best one into levels."""
    of_levels, of_lines = (
        own.plain_criterion(own.coarse_path(fixed, min_size)).min() for own in (levels, lines)
    )
    # Faint steps in many series add up to a slope, so there lines must be plainly better.
    return bool(of_lines < of_levels - MOST_EPOCH_PRICE * (1 - 1 / n_series) - 1e-9)


def plainly_changes(mixture: Mixture, fixed: np.ndarray, min_size: int) -> bool:
    """Whether one or two cuts pay, even if chance gave several times as much."""
    path = best_path(mixture.gains, fixed, min_size, 2, _COARSE // 2)
    noise = mixture.noise._replace(chance=_PLAIN * mixture.noise.chance)
    counts = np.arange(len(path.explained))
    return bool(
        Price.of(noise, False, 1).criterion(1 - path.explained, counts, counts + 1).argmin()
    )
