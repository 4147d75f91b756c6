"""Three sites as real processes, on eegmat where it is at hand. They serve one study after another."""

import io
import itertools
import json
import os
import signal
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
import torch
from flwr.app import Message
from flwr.proto import fleet_pb2, message_pb2
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from scipy import stats

from client.analysis.people import sums_of
from client.analysis.site.reading import analyse_site
from client.dataset.folder import open_folder
from models.file import load_model
from parties import ROOT, Lab, Page, browse, command, program, until, write_site
from server.service import coordinator as coordinator_module
from server.service.quorum import QuorumRules
from server.service.studies import coordinate_study
from sim.run import run_study
from sim.studies import load_study
from study import messages
from study.global_model import initial_weights
from study.messages import Refusal
from study.network.address import free_port
from study.network.bundle import bundle
from study.query.results import aggregates

NAMES = ("<script>", "North", "Süd")


@pytest.fixture(scope="module")
def lab(tmp_path_factory, write_eegmat):
    root = tmp_path_factory.mktemp("real")
    data = os.environ.get("FEDEEG_DATA")
    source = Path(data, "eegmat") if data else write_eegmat(root / "noise", 15, seconds=20)
    files = sorted(source.glob("*.edf"))
    with Lab(root) as lab:
        for n, name in enumerate(NAMES):
            home = lab.join(
                name, write_site(root / "sites" / str(n), name, files[10 * n :][:10], 20)
            )
            (home.path / "policy.toml").write_text("held_out = 0.4")
        lab.sites = {name: lab.start_site(name) for name in NAMES}
        yield lab


def simulated(lab, path):
    held_out = [
        f"{name}/{subject}"
        for name, home in lab.homes.items()
        for subject in json.loads((home.path / "subjects.json").read_text())["held_out"]
    ]
    simulation = {"dataset": "folder", "data": str(lab.root / "sites"), "protocol": "holdout"}
    study = load_study(path, {"simulation": simulation | {"test_subjects": held_out}})
    results = run_study(study, lab.root / path.stem.upper(), jobs=1)
    return load_model(lab.root / path.stem.upper() / "model.safetensors").weights, results


def finished(lab, process, study):
    assert process.wait(180) == 0, process.said()
    results = json.loads((lab.results(study) / "results.json").read_text())
    return load_model(lab.results(study) / "model.safetensors").weights, results


@contextmanager
def frozen(process):
    """A site that hangs, which keeps a round open for as long as a test needs."""
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_the_model_equals_the_simulated_one_and_every_site_gets_it(lab):
    path, study = lab.study(approve=NAMES[:2])
    process = lab.start(path)
    until(lambda: "Süd (has not approved" in lab.status.doing)
    folder = lab.homes["Süd"].folder
    assert "What leaves this site" in command("site", "approve", folder, status=2)  # nobody to ask
    assert lab.rounds_done(study) == 0
    command("site", "approve", folder, "--hash", study.hash[:16])

    weights, results = finished(lab, process, study)
    expected, rehearsed = simulated(lab, path)
    torch.testing.assert_close(weights, expected, rtol=0, atol=0)
    for arm in ("federated", "local"):
        assert results["arms"][arm]["balanced_accuracy"] == pytest.approx(
            rehearsed["arms"][arm]["balanced_accuracy"]
        )
    assert results["arms"]["federated"]["interval"] == pytest.approx(
        rehearsed["arms"]["federated"]["interval"]
    )
    for home in lab.homes.values():
        own = home.path / "results" / study.hash[:16]
        assert (own / "model.safetensors").read_bytes() == (
            lab.results(study) / "model.safetensors"
        ).read_bytes()
        assert "On 2 held-out people" in Page((own / "report.html").read_text()).text
        assert "finished" in command("site", "status", home.folder)
        assert "is whole" in command("site", "verify", home.folder)
    assert "3 of 3 rounds done" in command("server", "status", lab.path)
    assert "is whole" in command("server", "verify", lab.path)
    assert b"Subject" not in b"".join(p.read_bytes() for p in lab.path.rglob("*") if p.is_file())


def test_a_query_between_real_processes_gives_the_pooled_aggregates(lab):
    analysis = {"channels": ["Fz"], "conditions": ["rest", "arithmetic"], "trials": "classes"}
    path, query = lab.query(analysis | {"window": [0, 2], "lda": ["TBR", "AGR"]}, approve=NAMES[:2])
    assert "is a query" in command("server", "start", lab.path, path, status=2)
    process = lab.spawn(sys.executable, "-m", "server", "query", lab.path, path, "--page-port", 0)
    until(lambda: "Süd (has not approved" in lab.status.doing)
    assert "A query is open" in httpx.get(lab.status.page, trust_env=False, timeout=60).text
    command("site", "approve", lab.homes["Süd"].folder, "--hash", query.hash[:16])
    assert process.wait(180) == 0, process.said()

    folder = lab.path / "queries" / query.hash[:16]
    found = json.loads((folder / "results.json").read_text())
    sites = [open_folder(home.folder) for home in lab.homes.values()]
    people = [person for site in sites for person in analyse_site(site, query.analysis).people]
    thetas = [person.measures["theta"] for person in people if person.group == "rest"]
    rest = found["groups"]["rest"]
    assert (rest["people"], rest["measures"]["theta"]["mean"]) == (
        15,
        pytest.approx(stats.gmean(thetas)),
    )
    pooled = aggregates(query, sums_of(query, people))
    assert found["lda"]["weights"][1] == pytest.approx(pooled["lda"]["weights"][1])
    page = Page((folder / "report.html").read_text())
    assert "<script>" in page.text and "script" not in dict(page.tags)
    answered = lab.federation.audit.read()[-1]
    assert (answered["event"], answered["study"], answered["sites"]) == (
        "query answered",
        query.hash,
        list(NAMES),
    )
    for home in lab.homes.values():
        sent = [e for e in home.audit.read() if e["event"] == "sent" and e["study"] == query.hash]
        assert {field for entry in sent for field in entry["fields"]} == {"site.name", "sums.bytes"}
    assert f"Query {query.hash[:16]}: answered" in command("server", "status", lab.path)
    assert "answered already" in command("server", "query", lab.path, path)


def test_a_coordinator_killed_in_mid_round_ends_with_the_same_model(lab, tmp_path):
    path, study = lab.study(federation={"strategy": "fedadam", "rounds": 6})
    first = lab.start(path)
    until(lambda: lab.rounds_done(study) >= 2)
    with frozen(lab.sites["<script>"]):
        until(lambda: lab.status.doing.endswith("Waiting for <script>."))
        page = browse(lab.status.page, tmp_path)
        first.kill()
    assert "Waiting for <script>." in page.text
    assert [found for tag, found in page.tags if tag == "script"] == [
        {"src": "/refresh.js", "defer": ""}
    ]
    assert "img" in dict(page.tags)
    first.wait()
    assert "not running" in command("server", "status", lab.path)

    second = lab.start(path)
    weights, results = finished(lab, second, study)
    assert "Continuing after round" in second.said()
    assert [len(record["sites"]) for record in results["rounds"]] == [3] * 6
    torch.testing.assert_close(weights, simulated(lab, path)[0], rtol=0, atol=0)


def test_a_site_killed_in_mid_round_is_named_and_rejoins(lab):
    path, study = lab.study(seed=1, federation={"rounds": 5})
    process = lab.start(path, "--deadline", 6)
    until(lambda: lab.rounds_done(study) >= 1)
    with frozen(lab.sites["North"]):
        until(lambda: lab.status.doing.endswith("Waiting for North."))
        lab.sites["North"].kill()
    _, results = finished(lab, process, study)
    assert "North missed the deadline of 6 s" in process.said()
    assert list(results["rounds"][-1]["sites"]) == ["<script>", "Süd"]
    assert "North did not get the model" in process.said()

    lab.sites["North"] = lab.start_site("North")
    assert finished(lab, lab.start(path), study)[1]["delivered"] == list(NAMES)


@pytest.fixture
def wire(monkeypatch):
    """Every request that reaches the public port, as it left its site."""
    requests = []

    class Tapped(coordinator_module.Gateway):
        async def __call__(self, scope, receive, send):
            body = bytearray()
            requests.append((scope["path"].rsplit("/")[-1], dict(scope["headers"]), body))

            async def tap():
                piece = await receive()
                body.extend(piece.get("body", b""))
                return piece

            await super().__call__(scope, tap, send)

    monkeypatch.setattr(coordinator_module, "Gateway", Tapped)
    return requests


def replies_on(wire):
    pushed = [
        message_pb2.PushObjectRequest.FromString(bytes(b))
        for route, _, b in wire
        if route == "push-object"
    ]
    contents = {request.object_id: request.object_content for request in pushed}
    roots = [key for key, content in contents.items() if content.startswith(b"Message ")]
    return [
        inflate_object_from_contents(root, contents, keep_object_contents=True) for root in roots
    ]


def test_only_the_declared_fields_leave_a_site(lab, wire):
    _, study = lab.study(seed=2)
    broken = lab.homes["Süd"].folder / "Subject99_1.edf"
    broken.write_text("a recording that cannot be read")

    def mend_once_refused():
        if running.board.progress.faults:
            broken.unlink(missing_ok=True)

    with coordinator_module.coordinator(lab.federation, say=print) as running:
        coordinate_study(running, study, QuorumRules(check=mend_once_refused))
    assert "Subject99_1.edf" in lab.sites["Süd"].said()  # its own people are told

    declared = {
        "query": {"site": ["name"]},
        "train": {"weights": ["bytes"], "metrics": ["loss", "windows"]},
        "evaluate": {"scores": ["local", "shared", "spread", "subjects"]},
    }
    model = load_model(lab.results(study) / "model.safetensors").weights
    kinds = []
    for reply in replies_on(wire):
        if reply.has_error():
            assert (reply.error.code, reply.error.reason or None) == (Refusal.DATA, None)
            kinds.append("refusal")
            continue
        kinds.append(kind := reply.metadata.message_type)
        assert {name: sorted(record) for name, record in reply.content.items()} == declared[kind]
        if kind == "train":
            weights = messages.unpack_weights(reply.content["weights"])
            assert messages.fits(weights, model)
            assert reply.content["weights"]["bytes"].data.endswith(
                messages.pack_weights(weights)["bytes"].data
            )
    assert (kinds.count("train"), kinds.count("evaluate"), "refusal" in kinds) == (9, 3, True)
    for route, headers, body in wire:
        for secret in (
            b"Subject",
            b".edf",
            str(lab.root).encode(),
            b"Traceback",
            b"cannot be read",
        ):
            assert secret not in body + b"".join(headers.values())
        if route == "push-messages":
            [envelope] = fleet_pb2.PushMessagesRequest.FromString(bytes(body)).messages_list
            assert not envelope.content.items and not envelope.error.reason
        elif route != "push-object":
            assert len(body) < 300  # ids, or a public key


@pytest.mark.parametrize(
    "federation",
    [{"personal": "head", "average": 2, "rounds": 2}, {"validation": 0.2, "rounds": 3}],
)
def test_adaptation_works_at_real_sites_as_in_simulation(lab, federation):
    for home in lab.homes.values():  # a simulated site validates however few are left to train
        (home.path / "policy.toml").write_text("held_out = 0.4\nmin_subjects = 1")
    path, study = lab.study(
        model={"name": "camnn"},
        signal={"alignment": "spectral", "window": 1.0},
        training={"random_phase": True},
        federation=federation,
        adaptation={"norm": True, "calibration": 5.0},
    )
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        coordinate_study(running, study, QuorumRules())
    weights, rehearsed = simulated(lab, path)
    torch.testing.assert_close(
        load_model(lab.results(study) / "model.safetensors").weights, weights, rtol=0, atol=0
    )
    results = json.loads((lab.results(study) / "results.json").read_text())
    for arm in ("federated", "local"):
        assert results["arms"][arm]["balanced_accuracy"] == pytest.approx(
            rehearsed["arms"][arm]["balanced_accuracy"]
        )
    personal = lab.homes["North"].path / "results" / study.hash[:16] / "personal.safetensors"
    assert personal.exists() == ("personal" in federation)


def trust_each_other(lab):
    for home, other in itertools.permutations(lab.homes.values(), 2):
        request = other.path / "request.toml"
        command("site", "trust", home.folder, request, "--fingerprint", other.request.fingerprint)


def test_masked_rounds_between_real_processes_equal_plain_ones(lab, wire):
    trust_each_other(lab)
    path, study = lab.study(federation={"rounds": 2, "secure_aggregation": True})
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        coordinate_study(running, study, QuorumRules())
    path.write_text(path.read_text().replace("true", "false"))
    weights = load_model(lab.results(study) / "model.safetensors").weights
    torch.testing.assert_close(weights, simulated(lab, path)[0], rtol=0, atol=1e-4)
    sent = {
        f"{name}.{key}"
        for reply in replies_on(wire)
        for name, part in reply.content.items()
        for key in part
    }
    assert sent == {"site.name", "masking.bytes", "masked.bytes"}


@pytest.mark.parametrize("masked", [False, True])
def test_a_private_study_sends_only_weights_and_charges_each_round(lab, wire, masked):
    trust_each_other(lab)
    federation = {"rounds": 2 - masked, "secure_aggregation": masked}
    _, study = lab.study(privacy={"epsilon": 2.0, "unit": "window"}, federation=federation)
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        coordinate_study(running, study, QuorumRules())
    sent = {
        f"{name}.{key}"
        for reply in replies_on(wire)
        for name, part in reply.content.items()
        for key in part
    }
    assert sent == {
        "site.name",
        *(["masking.bytes", "masked.bytes"] if masked else ["weights.bytes"]),
    }
    assert "spent epsilon 2 of 2 per window" in command("server", "status", lab.path)
    for home in lab.homes.values():
        line = f"{study.hash[:16]}: {'1 update' if masked else '2 updates'}, epsilon 2 and delta 0.00001 per window"
        assert line in command("site", "budget", home.folder)
        assert "shared" in json.loads(
            (home.path / "results" / study.hash[:16] / "comparison.json").read_text()
        )


def test_shared_noise_between_real_processes_reaches_every_ledger_and_model(lab):
    trust_each_other(lab)
    for home in lab.homes.values():
        (home.path / "policy.toml").write_text("held_out = 0.4\nhonest_partners = 2")
    _, study = lab.study(privacy={"epsilon": 3.0, "shared_noise": True}, federation={"rounds": 2})
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        folder = coordinate_study(running, study, QuorumRules())
    told = json.loads((folder / "results.json").read_text())["privacy"]
    assert (told["epsilon"], told["epsilon_alone"]) == pytest.approx((3, 5.66), abs=0.01)
    for home in lab.homes.values():
        said = " ".join(command("site", "budget", home.folder).split())
        assert f"{study.hash[:16]}: 2 updates, epsilon 3 " in said and "epsilon is 5.66" in said
        model = load_model(home.path / "results" / study.hash[:16] / "model.safetensors")
        assert model.origin["privacy"] == told and model.weights["classifier.weight"].all()


def ask(running, kind, content):
    nodes = until(lambda: len(found := running.link.get_node_ids()) == 3 and found)
    replies = running.link.send_and_receive(
        [Message(content, node, kind) for node in nodes], timeout=120
    )
    assert len(replies) == 3
    return {reply.error.code if reply.has_error() else "answered" for reply in replies}


def order_for(study, number=1):
    order = messages.Order(study=study, fold="f", round=number, weights=initial_weights(study, "f"))
    return messages.pack_order(order)


def test_sites_answer_only_what_they_approved(lab):
    _, study = lab.study(seed=3)
    _, other = lab.study(seed=3, training={"learning_rate": 0.5}, approve=[])
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        assert ask(running, "train", order_for(study)) == {"answered"}
        assert ask(running, "train", order_for(other)) == {Refusal.UNAPPROVED}
        assert ask(running, "evaluate", order_for(other)) == {Refusal.UNAPPROVED}
        assert ask(running, "train", order_for(study, 4)) == {Refusal.MESSAGE}
        assert ask(running, "train.default", order_for(study)) == {Refusal.MESSAGE}
        policies = {home.path / "policy.toml" for home in lab.homes.values()}
        for policy in policies:
            policy.write_text("min_subjects = 6")
        assert ask(running, "train", order_for(study)) == {Refusal.DATA}
        for policy in policies:
            policy.write_text("held_out = 0.4")
        for home in lab.homes.values():
            command("site", "withdraw", home.folder)
        assert ask(running, "train", order_for(study)) == {Refusal.UNAPPROVED}


def test_a_changed_bundle_is_refused_and_never_run(lab, monkeypatch, tmp_path):
    changed = io.BytesIO(bundle())
    with zipfile.ZipFile(changed, "a") as archive:
        archive.writestr("client/app.py", f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.setattr(coordinator_module, "bundle", changed.getvalue)
    _, study = lab.study(seed=4)
    with coordinator_module.coordinator(lab.federation, say=print) as running:
        assert ask(running, "train", order_for(study)) == {Refusal.BUNDLE}
    assert not (tmp_path / "ran").exists()
    assert not list((lab.root / "sites").rglob("*.py"))


def test_a_study_runs_through_the_nginx_configuration(lab):
    nginx, inner = program("nginx"), f"127.0.0.1:{free_port()}"
    example = (ROOT / "deploy/nginx.conf").read_text()
    for theirs, ours in (
        ("listen 443", f"listen {lab.federation.address}"),
        ("/var/lib/fedeeg/federation", str(lab.path)),
        ("https://127.0.0.1:8443", f"https://{inner}"),
    ):
        assert theirs in example
        example = example.replace(theirs, ours)
    temporary = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (lab.root / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log access; {temporary}\n{example} }}"
    )
    flags = ("-p", lab.root, "-c", lab.root / "nginx.conf", "-e", "stderr")
    assert lab.spawn(nginx, "-t", *flags).wait() == 0
    settings = lab.path / "federation.toml"
    before = settings.read_text()
    settings.write_text(f'{before}listen = "{inner}"\n')
    proxy = lab.spawn(nginx, *flags)
    try:
        path, study = lab.study(seed=5, federation={"rounds": 2})
        assert finished(lab, lab.start(path), study)[1]["delivered"] == list(NAMES)
    finally:
        proxy.kill()
        proxy.wait()
        settings.write_text(before)
    assert (lab.root / "access").read_text().count('/v1/fleet/push-messages HTTP/1.1" 200') >= 12


def test_a_second_process_on_one_site_is_refused(lab):
    second = lab.spawn(sys.executable, "-m", "client", "start", lab.homes["North"].folder)
    assert second.wait(120) == 2
    assert "already running" in second.said()
