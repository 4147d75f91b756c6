"""Fahimi et al. 2018: frontal spectral features against reaction time and attention scores."""

from matplotlib.figure import Figure

from client.analysis.figures import scatter_figure, spectrogram_figure
from client.analysis.statistics import MIN_PEOPLE
from fedeeg.errors import InputError, abridge
from fedeeg.pages.plots import styled
from sim.reproduce.papers.spectral import classification, correlation
from sim.reproduce.papers.spectral.cohort import MIN_TRIALS, Participants
from sim.reproduce.papers.spectral.data import DATASETS, detect, load
from sim.reproduce.papers.spectral.federation import agreement_table, homes_of
from sim.reproduce.reproduction import COLUMNS, Cell, Paper, Reproduction, Table
from sim.reproduce.request import Request
from study.spectrum import RT

_REPEATS = 20  # of the ten folds. With so few people, one deal of them is mostly luck
_NOTE = (
    "RT is reaction time. Correlations are Spearman's, at 0–0.5 s unless named. As-published takes "
    "each p alone, and chooses the best two features on everyone. Sound allows for the number of "
    "tests, and chooses within each training fold. Rows that choose nothing are the same in both. "
    "Ranks cannot be summed, so correlations and the choice have no federated form. LDA rows are "
    "accuracies, as in the paper."
)
_DEPARTURES = (
    "The paper's data is private: 105 elderly people, one forehead channel, a Stroop test. Here "
    "band power is the mean over the frontal channels named above.",
    "The paper screened trials by eye. Here a window is dropped if it swings by over 150 µV, and a "
    "reaction time outside 0.1 to 10 s is dropped before the paper's rule of one SD.",
    "Bands are filtered forward and back before windows are cut, so a window's power draws on the "
    "signal around it, most of all in delta. The paper gives no filter order.",
    "The LDA takes logarithms of the features, since the ratios are very skewed. ABR is alpha / "
    "beta, which the paper's table misprints.",
)


def reproduce(request: Request) -> Reproduction:
    cohorts, repeats = load(request), 1 if request.quick else _REPEATS
    rows: list[tuple[Cell, ...]] = []
    tables, figures, notes, compared = list[Table](), dict[str, Figure](), list[str](), []
    for cohort in cohorts:
        if len(cohort.members) < MIN_PEOPLE:
            raise InputError(
                f"In {cohort.name}, {len(cohort.members)} people have {MIN_TRIALS} usable trials. "
                f"The paper's statistics are over people, and need {MIN_PEOPLE}. For fewer, use "
                "fedeeg-site analyse."
            )
        if cohort.timed:
            found = correlation.correlations(cohort, request.seed)
            rows += correlation.headline_rows(cohort, found)
            tables.append(correlation.window_table(cohort, found))
            notes += correlation.verdicts(cohort, found)
            figures |= _figures(cohort, found)
        else:
            notes.append(
                f"There are no reaction times in {cohort.name}, so it has no correlations, its LDA "
                "lacks RT, and its best two features are those that go most with the score."
            )
        own = classification.compare(
            cohort, repeats=repeats, sites=request.sites, seed=request.seed
        )
        rows += classification.headline_rows(cohort, own)
        compared += [(cohort, own)] * bool(own)
        if not own:
            notes.append(
                f"There is no LDA for {cohort.name}: it needs {classification.FEWEST} people in "
                "each of the average and high bands."
            )
    if not rows:
        raise InputError(
            f"{' '.join(notes)} Add response_time to the events.tsv files, or rbans_attention to "
            "participants.tsv."
        )
    tables.append(classification.bands_table(cohorts))
    tables += [classification.balanced_table(compared)] if compared else []
    tables.append(agreement_table(cohorts, request.sites, request.seed))
    sites = len(set(homes_of(cohorts[0], request.sites, request.seed)))
    return Reproduction(
        data=" ".join(map(_described, cohorts)),
        stand_in=True,
        target_data="Nothing, in the sound and federated LDA. A stand-in's bands are drawn from "
        "everyone's scores, before any fold.",
        schedule=f"Ten folds of people, dealt {'once' if repeats == 1 else f'{repeats} times'}. "
        f"Corrected p values come from 9,999 shuffles. The federated query runs over {sites} "
        "sites, which here have no minimum cohort.",
        tables=[Table("Correlations and LDA", ("Result", *COLUMNS), rows, _NOTE), *tables],
        figures=figures,
        departures=(*notes, *_DEPARTURES),
    )


def _described(cohort: Participants) -> str:
    dropped = abridge(f"{count} {why}" for why, count in cohort.dropped.most_common()) or "none"
    what = "trials" if cohort.analysis.trials == "events" else "half-second windows"
    kept = sum(member.trials for member in cohort.members)
    return (
        f"In {cohort.name}, {len(cohort.members)} people at {abridge(cohort.analysis.channels)}"
        + f", without {cohort.left_out} who have too few usable {what}" * bool(cohort.left_out)
        + f". {kept:,} {what} are kept; left out: {dropped}. The score is {cohort.score}"
        + ", a stand-in for RBANS" * (not cohort.is_rbans)
        + f". {cohort.credit}"
    )


def _figures(cohort: Participants, found: correlation.Correlated) -> dict[str, Figure]:
    *claimed, times = cohort.values([*correlation.CLAIMS, RT])[:, 0].T
    with styled():
        windows = correlation.window_figure(found)
        scatter = scatter_figure(dict(zip(correlation.CLAIMS, claimed, strict=True)), times)
        power = spectrogram_figure([m.spectrogram for m in cohort.members if m.spectrogram])
    figures = {
        f"Correlation by window, on {cohort.name}. Lines are 95% intervals.": windows,
        "Reaction time against TBR and AGR, at 0–0.5 s. Each dot is a person.": scatter,
        "Grand-average spectrogram. The paper saw more power in the first half second.": power,
    }
    return {caption: figure for caption, figure in figures.items() if figure}


PAPER = Paper(
    citation="Fahimi, Goh, Lee and Guan. EEG predicts the attention level of elderly measured by "
    "RBANS. International Journal of Crowd Science 2(3), 2018.",
    needs="Its data is private. Stand-ins: muse-cueing for reaction times and eegmat for a score, "
    "alone or in one folder. Or your own, with events.tsv files and participants.tsv.",
    datasets=DATASETS,
    detect=detect,
    time="Under a minute of one core, in full or with --quick.",
    reproduce=reproduce,
)
