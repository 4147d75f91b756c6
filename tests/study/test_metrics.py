import numpy as np
import pytest
from scipy import stats
from sklearn import metrics as oracle

from study import metrics

RNG = np.random.default_rng(0)


def test_headline_is_the_mean_of_subjects_balanced_accuracies_with_a_t_interval():
    subjects = RNG.choice(list("abcde"), 600, p=[0.5, 0.2, 0.1, 0.1, 0.1])
    labels, predicted = RNG.choice(3, (2, 600), p=[0.6, 0.2, 0.2])
    own = [
        oracle.balanced_accuracy_score(labels[subjects == s], predicted[subjects == s])
        for s in "abcde"
    ]
    scores = metrics.subject_scores(metrics.confusions(labels, predicted, subjects, n_classes=3))
    assert scores == pytest.approx(own)
    assert metrics.estimate(scores).interval == pytest.approx(
        stats.ttest_1samp(own, 0).confidence_interval()
    )


def test_always_answering_the_larger_group_of_one_class_subjects_scores_chance():
    labels = np.array([0] * 9 + [1])
    counts = metrics.confusions(labels, np.zeros(10, int), np.arange(10), n_classes=2)
    assert metrics.balanced_accuracy(counts) == pytest.approx(0.5)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_window_metrics_equal_scikit_learns(n_classes):
    labels, probabilities = RNG.choice(n_classes, 300), RNG.dirichlet(np.ones(n_classes), 300)
    predicted, binary = probabilities.argmax(axis=1), n_classes == 2
    precision, recall, f1, _ = oracle.precision_recall_fscore_support(
        labels, predicted, average="binary" if binary else "macro"
    )
    negatives = oracle.multilabel_confusion_matrix(labels, predicted)[int(binary) :, 0]
    scores = probabilities[:, 1] if binary else probabilities
    assert metrics.window_metrics(labels, probabilities) == pytest.approx({
        "accuracy": oracle.accuracy_score(labels, predicted),
        "precision": precision,
        "recall": recall,
        "specificity": (negatives[:, 0] / negatives.sum(axis=1)).mean(),
        "f1": f1,
        "auc": oracle.roc_auc_score(labels, scores, multi_class="ovr"),
    })  # fmt: skip


def test_what_is_undefined_is_none():
    assert metrics.estimate(np.array([0.7])).interval is None
    assert metrics.paired_p_value(np.array([0.1])) is None
    assert metrics.paired_p_value(np.zeros(5)) == 1
    assert metrics.window_metrics(np.zeros(3, int), np.full((3, 2), 0.5))["auc"] is None


def test_paired_test_and_holm():
    first, second = RNG.random((2, 12))
    assert metrics.paired_p_value(first - second) == pytest.approx(
        stats.ttest_rel(first, second).pvalue
    )
    assert metrics.holm([0.04, None, 0.01, 0.03]) == [0.06, None, 0.03, 0.06]


def test_one_class_subjects_get_the_stratified_standard_error():
    labels = np.array([0, 0, 0, 1, 1])
    counts = np.zeros((5, 2, 2), int)
    counts[range(5), labels, labels], counts[range(5), labels, 1 - labels] = (
        [9, 5, 1, 8, 4],
        [1, 5, 9, 2, 6],
    )
    expected = np.hypot(stats.sem([0.9, 0.5, 0.1]), stats.sem([0.8, 0.4])) / 2
    assert stats.sem(metrics.subject_scores(counts)) == pytest.approx(expected)
    assert metrics.has_spread(counts)
    assert not metrics.has_spread(counts[:4])
