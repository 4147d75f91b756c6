"""preprocessing.json: how another program makes the ONNX file's inputs."""

from client.eeg.cleaning.mains import NOTCH_WIDTH, notches
from client.inference.export.conversion import OPSET, Converted
from client.inference.export.graph import band_bins
from client.inference.model import Model
from fedeeg.aliases import Json

FORMAT = 1
_SHRINK = "shrink(C, a) = (1 - a) C + (a trace(C) / n_chans + 1e-12) I"
_LOG_MEAN = "W = expm(-0.5 mean(logm(C))) over the windows, with one W for each band."
_KARCHER = (
    "Then 8 times: W = sqrtm(W expm(-mean(logm(W C W))) W), which leads to the Riemannian mean."
)


def describe(model: Model, converted: Converted) -> Json:
    spec, signal = model.saved.spec, model.signal
    shape = ["n_windows", spec.n_chans, spec.n_times]
    inputs: Json = {"windows": {"type": "float32", "shape": shape, "unit": "µV"}}
    if converted.whitener is not None and model.saved.whitener is None:
        sizes = list(converted.whitener.shape)
        inputs["whitener"] = {"type": "float64", "shape": sizes, **_whitener(model, sizes[0])}
    scores = {"type": "float32", "shape": ["n_windows", spec.n_outputs]}
    return {
        "format": FORMAT,
        "made_by": "fedeeg export",
        "opset": OPSET,
        "classes": list(spec.classes),
        "signal": signal.model_dump(),
        "steps": _steps(model),
        "inputs": inputs,
        "outputs": {"probabilities": scores, "logits": scores},
        "largest_difference_from_pytorch": converted.difference,
    }


def _steps(model: Model) -> list[str]:
    signal = model.signal
    steps = ["Take signal.channels, in that order and in µV, from a stretch with no gap or fault."]
    if signal.clean:
        steps.append(
            "Interpolate noisy channels, and leave out stretches with a blink, muscle or movement, "
            "as fedeeg's manual describes. The model was trained without them, and the "
            "ONNX file does not look for them."
        )
    if signal.band != "none":
        steps.append(
            f"At the recording's own rate, pass {signal.band[0]:g} to {signal.band[1]:g} Hz with a "
            "Butterworth filter of order 4, forwards and backwards: "
            'mne.filter.filter_data(method="iir").'
        )
    if signal.reference == "average":
        steps.append("Subtract the mean of those channels from each.")
    return [
        *steps,
        f'Resample to {signal.sfreq:g} Hz: scipy.signal.resample_poly(padtype="line").',
        *(
            f"Notch {hertz} Hz, forwards and backwards: "
            f"scipy.signal.iirnotch({hertz}, {hertz / NOTCH_WIDTH:g}, fs={signal.sfreq:g})."
            for hertz in notches(signal)
        ),
        f"Cut windows of {signal.n_times} samples, one every {signal.n_step}.",
        *["A person's probabilities are the softmax of the mean of their windows' logits."]
        * bool(model.people),
    ]


def _whitener(model: Model, n_bands: int) -> Json:
    spec, method = model.saved.spec, model.signal.alignment
    steps = [
        "Take windows X of one person, with similar amounts of every class, and subtract each "
        f"channel's mean in each. Below, {_SHRINK}."
    ]
    if spec.name != "tangent" and method == "euclidean":
        return {"steps": [*steps, "W = shrink(mean(X X^T) / n_times, 0.01) ^ -1/2."]}
    if spec.name != "tangent" and method == "riemannian":
        own = "C = shrink(X X^T / n_times, 0.01), and W = expm(-0.5 mean(logm(C)))."
        return {"steps": [*steps, own, _KARCHER]}
    if spec.name == "tangent":
        steps += [
            "Multiply sample t by sin(min(1, 8 d / n_times) pi / 2)^2, where d = min(t + 0.5, "
            "n_times - t - 0.5).",
            "F is a band's bins of rfft(X) / n_times, and C = shrink(2 real(F F^H), 0.05).",
        ]
    else:
        steps.append(
            "F is a band's bins of rfft(X) / sqrt(n_times), and "
            "C = shrink(real(F F^H) / the number of bins, 0.05)."
        )
    bins = band_bins(model.saved.build(), spec.n_times, n_bands)
    return {
        "first_and_last_bins": [[int(band[0]), int(band[-1])] for band in bins],
        "steps": [*steps, _LOG_MEAN, *[_KARCHER] * (method == "riemannian")],
    }
