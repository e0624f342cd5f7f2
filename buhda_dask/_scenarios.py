"""The paper's 17 simulation scenarios: its Table 1 and the appendix's."""

from typing import NamedTuple


class Scenario(NamedTuple):
    n_steps: int
    n_series: int
    sparsity: tuple[int, ...]  # series that change, at each change
    sizes: tuple[float, ...]  # l2 norm of each change

    @property
    def positions(self) -> list[int]:
        spacing = self.n_steps // (len(self.sizes) + 1)
        return list(range(spacing, self.n_steps, spacing))


SCENARIOS = {
    "LD-sparse": Scenario(120, 50, (1, 1, 1), (2.5, 2.5, 2.5)),
    "LD-dense": Scenario(120, 50, (35, 35, 35), (3, 3, 3)),
    "LD-mixed1": Scenario(120, 50, (1, 2, 7), (2.8, 2.8, 2.8)),
    "LD-mixed2": Scenario(120, 50, (1, 1, 35), (2.3, 2.3, 2.8)),
    "LD-mixed3": Scenario(120, 50, (1, 7, 35), (2.3, 2.5, 2.8)),
    "HD-sparse": Scenario(300, 500, (2,) * 5, (2.8,) * 5),
    "HD-moderate": Scenario(300, 500, (22,) * 5, (3.8,) * 5),
    "HD-dense": Scenario(300, 500, (350,) * 5, (4.3,) * 5),
    "HD-mixed": Scenario(300, 500, (350, 2, 22, 22, 2), (4, 2.5, 3.5, 3.5, 2.5)),
    "Freq-sparse": Scenario(150, 50, (1,) * 4, (3,) * 4),
    "Freq-dense": Scenario(150, 50, (35,) * 4, (3.5,) * 4),
    "Freq-mixed1": Scenario(150, 50, (1, 7, 1, 7), (3,) * 4),
    "Freq-mixed2": Scenario(150, 50, (1, 35, 35, 1), (2.3, 2.8, 2.8, 2.3)),
    "Freq-mixed3": Scenario(150, 50, (35, 1, 7, 35), (2.8, 2.3, 2.5, 2.8)),
    "LFreq-sparse": Scenario(300, 50, (1, 1), (1.5, 1.5)),
    "LFreq-dense": Scenario(300, 50, (35, 35), (1.5, 1.5)),
    "LFreq-mixed": Scenario(300, 50, (1, 35), (1.5, 1.5)),
}
