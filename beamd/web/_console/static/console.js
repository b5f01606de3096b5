// Everything but passkeys works without this: it refreshes parts of pages, and copies text.

function showError(text) {
  const banner = document.getElementById("error");
  banner.textContent = text;
  banner.hidden = false;
  banner.scrollIntoView({ block: "nearest" });
}

async function fetchPage(url) {
  const answer = await fetch(url);
  if (answer.redirected) location.assign(answer.url); // the session has ended
  return parsed(answer);
}

async function parsed(answer) {
  return new DOMParser().parseFromString(await answer.text(), "text/html");
}

function revealCopyButtons() {
  for (const button of document.querySelectorAll("[data-copy]")) button.hidden = !navigator.clipboard;
}

async function refresh(part) {
  if (!document.hidden || !part.dataset.every) {
    const fresh = await fetchPage(part.dataset.from).then((page) => page.getElementById(part.id), () => null);
    // Replacing a link would take the keyboard's focus from it.
    const focused = [...part.querySelectorAll("a")].indexOf(document.activeElement);
    if (fresh) part.replaceChildren(...fresh.childNodes);
    if (fresh && focused >= 0) part.querySelectorAll("a")[focused].focus({ preventScroll: true });
    part.classList.add("stack");
    part.classList.toggle("stale", !fresh);
    revealCopyButtons();
  }
  if (part.dataset.every) setTimeout(refresh, 1000 * part.dataset.every, part);
}

const fromText = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
const toText = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

async function usePasskey(button) {
  const answer = await fetch(button.dataset.options, { method: "POST", body: new URLSearchParams(new FormData(button.form)) });
  if (answer.redirected) return location.assign(answer.url);
  if (!answer.ok) throw new Error((await parsed(answer)).getElementById("error")?.textContent);
  const { options, session_id } = await answer.json();
  const wish = options.publicKey;
  wish.challenge = fromText(wish.challenge);
  for (const each of [wish.user ?? [], wish.excludeCredentials ?? []].flat()) each.id = fromText(each.id);

  const made = await navigator.credentials[button.dataset.passkey](options);
  const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature"].filter((name) => made.response[name]);
  const response = Object.fromEntries(parts.map((name) => [name, toText(made.response[name])]));
  const credential = { id: made.id, rawId: made.id, type: made.type, response };
  const field = Object.assign(document.createElement("input"), { type: "hidden", name: "passkey" });
  field.value = JSON.stringify({ session_id, credential });
  button.form.append(field);
  button.form.submit();
}

const PASSKEY_FAILURES = {
  NotAllowedError: "The passkey was cancelled, or this browser does not trust the site's certificate.",
  InvalidStateError: "This device has a passkey for it already.",
};

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (event.submitter?.dataset.passkey) {
    event.preventDefault();
    if (!window.PublicKeyCredential) return showError("This browser has no passkeys.");
    usePasskey(event.submitter).catch((error) => showError(PASSKEY_FAILURES[error.name] ?? error.message));
  } else if (form.method === "post") {
    // A double click would add a device, and show only the second attempt's error in place of its key.
    if (event.timeStamp - (form.dataset.sentAt ?? -Infinity) < 3000) event.preventDefault();
    else form.dataset.sentAt = event.timeStamp;
  }
});

document.addEventListener("click", async (event) => {
  if (event.target.matches("[data-copy]")) {
    await navigator.clipboard.writeText(event.target.previousElementSibling.textContent);
    event.target.textContent = "Copied";
  }
});

for (const part of document.querySelectorAll("[data-from]")) setTimeout(refresh, 1000 * (part.dataset.every ?? 0), part);
revealCopyButtons();

const menu = document.querySelector(".side nav");
const current = menu?.querySelector("[aria-current]");
if (current) menu.scrollLeft = current.offsetLeft - (menu.clientWidth - current.clientWidth) / 2;
