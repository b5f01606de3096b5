"""`beam pass`, the Python client, and a box as the client of other issuers."""

import json
import re
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from beamd import passes
from beamd.identity._keyring import read_keys
from beamd.identity._secrets import Secrets
from beamd.passes import PassError
from beamd.store._database import connect
from tests.lab.api import Api, b64, start, unb64
from tests.lab.clocks import shifted
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine
from tests.lab.manual import example
from tests.lab.network import BOX4, Box
from tests.lab.tokens import EXEMPT, OPEN, Inside, tokens, verify

SPENT, FORGED = (401, "replay_detected"), (401, "verification_failed")


def test_beam_pass_keeps_a_private_wallet_and_the_manuals_app_takes_each_pass_once(network):
    api = start(network, EXEMPT + "tokens.quota = 110\n")
    laptop = Machine(network.client("laptop").host).join(api.invite())

    def held():
        return {each["kind"]: each["count"] for each in json.loads(laptop.run("pass list --json"))}

    assert "beam pass get" in laptop.refusal("pass spend")
    for options in ("--kind exit -n 3", "--kind v5 -n 2", "-n 6"):
        laptop.run(f"pass get {options}")
    assert "got 100 of 150, and then: the member's token quota is 110" in laptop.refusal("pass get -n 150")
    assert held() == {"exit": 3, "v5": 2, "v4": 106}
    assert stat.S_IMODE((laptop.state / "wallet/passes.json").stat().st_mode) == 0o600
    with ThreadPoolExecutor(4) as pool:
        spent = list(pool.map(lambda _: laptop.run("pass spend").strip(), range(4)))
    assert sorted(unb64(each)[0] for each in set(spent)) == [4, 4, 5, 5]

    app = api.host.spawn([sys.executable, api.host.write("app.py", example("tokens", "make_server"))])

    def visit(token):
        request = ["curl", "-s", "-w", " %{http_code}", "-H", f"X-Pass: {token}", "127.0.0.1:8000"]
        return api.host.attempt(request).stdout.split()[-1]

    app.wait_until(lambda: visit("") == "401")
    assert [visit(each) for each in (*spent, spent[0], "é")] == ["200"] * 4 + ["401"] * 2
    assert "accepted" in laptop.run("pass spend --redeem")
    api.box.run("keys rotate voprf --grace 0s")
    assert "now out of the wallet" in laptop.refusal("pass spend --redeem")
    api.box.stop()
    assert "cannot reach the box" in laptop.refusal("pass spend --redeem")
    assert (held(), visit(spent[0])) == ({"exit": 3, "v4": 102}, "503")
    assert "exit" not in laptop.run("pass list", env=shifted("+3d"))
    laptop.run("leave --force")
    assert not (laptop.state / "wallet").exists()


def test_a_wallet_follows_the_boxs_changes_and_its_fingerprints_show_them(network):
    api = start(network, EXEMPT)
    laptop = Machine(network.client("laptop").host).join(api.invite())

    def fetched():
        laptop.run("pass get")
        return json.loads(laptop.run("pass list --json"))

    [first], [again] = fetched(), fetched()
    assert (again["count"], again["fingerprint"]) == (2, first["fingerprint"])
    api.box.config.write_text(EXEMPT + 'tokens.issuer_id = "issuer:new"\n')
    api.box.run("reload")
    [renamed] = fetched()
    assert (renamed["key_id"], renamed["count"]) == (first["key_id"], 1)
    api.box.config.write_text(EXEMPT + 'tokens.issuer_id = "issuer:new"\ntokens.audience = "yours"\n')
    api.box.run("reload")
    assert len({each["fingerprint"] for each in (first, *fetched())}) == 3

    api.box.run("keys rotate voprf --grace 0s")
    assert [each["count"] for each in fetched()] == [1]
    assert verify(api, laptop.run("pass spend").strip()) == 200
    assert "once did" in api.admin("POST", "/admin/keys/rotate", {"new_kid": first["key_id"]}).body["error"]
    api.box.config.write_text('tokens.issuers = ["https://issuer..test"]\n')
    assert "give a URL" in api.box.refusal("reload")
    with pytest.raises(PassError, match="cannot reach"):
        Inside(api.host, "http://issuer..test").get()


class Meddled(Inside):
    """The issuer's answers, altered on their `nth` way back."""

    def __init__(self, host, path, meddle, nth=0, **options):
        super().__init__(host, **options)
        self.path, self.meddle, self.left = path, meddle, nth

    def _send(self, method, url, headers, body):
        assert method == "POST" or not headers
        status, answer = super()._send(method, url, headers, body)
        if url.endswith(self.path):
            self.left -= 1
            if self.left == -1:
                self.meddle(answer := json.loads(answer))
                return status, json.dumps(answer).encode()
        return status, answer


def flipped(text):
    return b64(unb64(text)[:-1] + bytes([unb64(text)[-1] ^ 1]))


def test_the_client_refuses_bad_proofs_and_keys_that_could_single_it_out(network):
    api, known = start(network, OPEN), {}
    assert set(passes.__all__) == {"Client", "Pass", "PassError"}
    [first] = Inside(api.host, known_keys=known).get(version=5, session_token="shown only when paying")
    assert (first.token in repr(first), len(known)) == (False, 1)
    other_point = b64(
        bytes([unb64(point := api.get("/.well-known/keys").body["voprf"]["pubkey"])[0] ^ 1])
        + unb64(point)[1:]
    )
    for version, path, nth, meddle, code in (
        (
            4,
            "/batch",
            0,
            lambda a: a["results"][0].update(token=flipped(a["results"][0]["token"])),
            "bad_proof",
        ),
        (4, "/batch", 0, lambda a: a["results"].reverse(), "bad_proof"),
        (4, "/batch", 0, lambda a: a["results"].pop(), "bad_proof"),
        (4, "/batch", 0, lambda a: a["results"][0].update(kid="yours"), "bad_proof"),
        (5, "/batch", 0, lambda a: a["blind_signatures"].reverse(), "bad_proof"),
        (5, "/batch", 0, lambda a: a.clear(), "bad_answer"),
        (4, "/issuer", 0, lambda a: a["voprf"].update(pubkey=other_point), "key_inconsistent"),
        (4, "/verifier", 0, lambda a: a.update(audience="yours"), "key_inconsistent"),
        (4, "/keys", 1, lambda a: a["voprf"].update(kid="everyones"), "key_inconsistent"),
        (5, "/keys", 1, lambda a: a["public"].pop(0), "key_inconsistent"),
        (5, "/keys", 0, lambda a: a["public"][0].update(token_key_id="0" * 64), "key_inconsistent"),
        (4, "/keys", 0, lambda a: a["public"][0].update(valid_until=1 << 32), "key_inconsistent"),
    ):
        with pytest.raises(PassError) as raised:
            Meddled(api.host, path, meddle, nth, known_keys=known).get(2, version=version)
        assert raised.value.code == code, raised.value
    for version, purpose in ((4, "voprf"), (5, "pass")):  # a rotation in the middle costs nothing
        rotating = Meddled(
            api.host, "/keys", lambda _, purpose=purpose: api.box.run(f"keys rotate {purpose}")
        )
        rotating.redeem(rotating.get(version=version)[0].token)
    client = Inside(api.host)
    client.check(first.token)
    client.redeem(first.token)
    with pytest.raises(PassError, match="has been spent") as raised:
        client.redeem(first.token)
    assert (raised.value.status, raised.value.code) == SPENT


def test_a_box_accepts_the_tokens_of_the_issuers_that_it_trusts(network):
    theirs, ours = (
        start(network, OPEN + 'tokens.audience = "app"\ntokens.verifier_id = "v"\n'),
        Box(network.client("ours").host),
    )
    [early], private = tokens(theirs, version=5), tokens(theirs, 3)
    certificate = re.search(
        r"-+BEGIN CERT.*END CERTIFICATE-+", (theirs.box.state / "tls.pem").read_text(), re.S
    )[0]
    settings = (
        OPEN
        + f'tokens.audience = "app"\ntokens.verifier_id = "v"\ntokens.issuers = ["https://{BOX4}:8443/.well-known/issuer"]\n'
    )
    ours.config.write_text(settings)
    ours.start()
    api = Api(ours)
    wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in ours.run("status"))
    assert verify(api, early) == FORGED

    def reload(more=""):
        ours.config.write_text(
            f'{settings}tokens.ca_file = "{ours.host.write("ca.pem", certificate)}"\n{more}'
        )
        ours.run("reload")

    reload()
    wait_for(lambda: verify(api, early) == 200)
    assert (verify(api, early), verify(api, private[0]), verify(api, *tokens(api))) == (SPENT, FORGED, 200)
    keys = read_keys(db := connect(theirs.box.state / "beamd.db"), Secrets(theirs.box.state))
    db.close()
    [key] = [each for each in keys if each.purpose == "voprf"]
    reload(f"tokens.keyring = '{json.dumps({key.id: b64(b'x' * 32)})}'")
    assert (verify(api, private[0]), "is not that of the key" in ours.run("status")) == (FORGED, True)
    file = ours.host.directory / "secret"
    forms = (
        key.secret,
        f"{b64(key.secret)}\r\n".encode("utf-16"),
        json.dumps({key.id: b64(key.secret)}).encode(),
    )
    for token, form in zip(private, forms, strict=True):
        file.write_bytes(form)
        reload(f'tokens.key_file = "{file}"')
        assert [verify(api, token), verify(api, token)] == [200, SPENT]
    file.write_text(b64(bytes(32)))
    assert "not a secret key of P-256" in ours.refusal("reload")
    file.write_bytes(key.secret)
    theirs.box.run("keys rotate pass")
    [newer] = tokens(theirs, version=5)
    wait_for(lambda: verify(api, newer) == 200, 20)
    assert b64(key.secret) not in ours.process.log + json.dumps(api.admin("GET", "/admin/config").body)

    # Once its nullifiers are pruned, a key stays shut, though the clock comes back and it is published still.
    ours.stop()
    ours.start(**shifted("+62d"))
    wait_for(lambda: ours.sql("SELECT count(*) FROM nullifier") == "4")
    ours.stop()
    ours.start()
    wait_for(lambda: verify(api, early, "/v1/check") == 200)
    assert (verify(api, early), verify(api, private[0])) == (FORGED, SPENT)
