"""The search, with formulas in place of a solver and a criterion."""

import numpy as np
import pytest
from scipy import stats

from l2l0ops.tuning.search import Candidate, Knob, Search, in_step, pooled, standard_gain

SAMPLES = 64_000
NOISE = np.random.default_rng(0).normal(size=SAMPLES)
LINE = Knob(lambda point, steps: point + steps, reach=20, is_fine=True)


class Formula:
    """A point's solution is the point itself. Every point meets the same noise."""

    def __init__(self, losses):
        self.starts = [None]
        self.solved = []
        self._losses = losses

    def losses(self, point, solutions):
        return self._losses(solutions[0])

    def solve(self, point):
        self.solved.append(point)
        yield [point]


def searched(losses, table, trials=()):
    formula = Formula(losses)
    search = Search(formula, formula.solve)
    search.trials.update(trials)
    search.run(table)
    return search


def row(point, *knobs, **options):
    return Candidate(str(point), lambda _: point, knobs, **options)


def test_the_gain_is_students_paired_statistic(rng):
    first, second = rng.normal(size=(2, 32))
    assert standard_gain(first - second) == pytest.approx(stats.ttest_rel(first, second).statistic)


@pytest.mark.parametrize("count", [5, 32, 1001])
def test_pooling_keeps_the_mean(count, rng):
    losses = rng.random(count)
    assert pooled(losses).mean() == pytest.approx(losses.mean())


@pytest.mark.parametrize("best", [-7.4, 0.0, 2.55, 11.0])
def test_differences_of_a_tenth_of_a_per_cent_are_followed(best):
    """The score itself is uncertain by 0.6%."""
    search = searched(lambda k: NOISE**2 + 0.002 * (k - best) ** 2, [row(0, LINE, leads=True)])
    assert abs(search.best - best) <= 0.25
    assert search.criterion.starts == [search.best]
    assert not search.is_unfinished


def test_a_candidate_that_is_no_better_wins_only_by_chance():
    """One standard error leaves it one chance in six."""

    def wins(seed):
        errors = np.random.default_rng(seed).normal(0, 0.3, (2, 3200))
        table = [row(0, leads=True), row(0), row(1)]
        return searched(lambda k: (NOISE[:3200] + errors[k]) ** 2, table).best

    assert 0.1 < np.mean([wins(seed) for seed in range(1, 301)]) < 0.22


def test_a_score_with_no_minimum_ends_and_says_so():
    search = searched(lambda k: np.full(40, 0.9**k), [row(0, LINE, leads=True)])
    assert search.best == 20
    assert search.is_unfinished


def test_a_hopeless_candidate_gets_one_trial():
    table = [row(0, leads=True), row(100, LINE, leads=True)]
    assert list(searched(lambda k: np.full(40, 1.0 + k), table).trials) == [0, 100]


def test_saved_trials_are_not_solved_again():
    def losses(k):
        return NOISE**2 + (k - 3) ** 2

    table = [row(0, LINE, leads=True), row(2.5), row(3.2)]
    whole = searched(losses, table)
    saved = list(whole.trials.items())[:4]
    resumed = searched(losses, table, saved)
    assert resumed.best == whole.best
    assert resumed.criterion.solved == list(whole.trials)[4:]


def test_a_poor_trial_is_dropped_early_and_a_promising_one_goes_on():
    rounds = {}

    def solve(limit):
        for count in range(1, 9):
            rounds[limit] = count
            yield [limit + (1 - limit) * 2.0**-count]

    search = Search(Formula(lambda value: np.full(40, value) + 1e-3 * NOISE[:40]), solve)
    assert search.run([row(1.0, leads=True), row(2.0, leads=True), row(0.99, leads=True)]) == 0.99
    assert rounds[2.0] == 1
    assert rounds[0.99] > 2


def test_a_lead_that_a_trial_only_has_from_its_start_does_not_count():
    """The rival's own losses scatter, which hides the slip unless it is paired too."""
    scatter = 3 * (NOISE[:32] - NOISE[:32].mean())
    paths = {"rival": [2 + scatter], "slipping": np.outer([1.5, 1.7, 2.5, 5], np.ones(32))}
    search = Search(Formula(lambda losses: losses), lambda name: ([each] for each in paths[name]))
    assert search.run([row("rival"), row("slipping", evidence=0)]) == "rival"


def test_solves_that_end_early_keep_their_last_solution():
    assert list(in_step([iter([1]), iter([2, 3])])) == [[1, 2], [1, 3]]
