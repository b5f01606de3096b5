// Gets one V5 pass with Cloudflare's RFC 9474 library, and prints it. Arguments: the library, the issuer.
import { createHash, createPublicKey, randomBytes, webcrypto } from "node:crypto";

globalThis.crypto ??= webcrypto;
const [library, issuer] = process.argv.slice(2);
const suite = (await import(library)).RSABSSA.SHA384.PSS.Deterministic();

const [listed] = (await (await fetch(`${issuer}/.well-known/keys`)).json()).public;
const spki = Buffer.from(listed.pubkey_spki_b64, "base64url");
const jwk = createPublicKey({ key: spki.subarray(72), format: "der", type: "pkcs1" }).export({ format: "jwk" });
const key = await webcrypto.subtle.importKey("jwk", jwk, { name: "RSA-PSS", hash: "SHA-384" }, true, ["verify"]);

const name = Buffer.from(listed.issuer_id);
const head = Buffer.concat([
  Buffer.of(5), randomBytes(32), createHash("sha256").update(spki).digest(), Buffer.of(name.length), name,
]);
const message = createHash("sha384").update("freebird:public-bearer-pass:v5\0").update(head).digest();
const { blindedMsg, inv } = await suite.blind(key, message);
const answer = await fetch(`${issuer}/v1/public/issue`, {
  method: "POST",
  body: JSON.stringify({ blinded_msg_b64: Buffer.from(blindedMsg).toString("base64url") }),
});
const signed = Buffer.from((await answer.json()).blind_signature_b64, "base64url");
const signature = await suite.finalize(key, message, signed, inv);
console.log(Buffer.concat([head, Buffer.of(signature.length >> 8, signature.length & 255), signature]).toString("base64url"));
