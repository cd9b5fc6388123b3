// Every page works without this. It adds live progress, dropping, pasting and ticking all, and
// keeps what was typed.
"use strict";

const say = (text) => { document.getElementById("notice").textContent = text; };

// Fetch a live page again and again, and swap the regions that have changed. Forms outside
// them keep what has been typed.
async function follow(main) {
  const regions = (root) => [...root.querySelectorAll("[data-region]")];
  const shown = new Map(regions(main).map((region) => [region.id, region.innerHTML]));
  let pause = 400;
  while (main.hasAttribute("data-live")) {
    await new Promise((resume) => setTimeout(resume, pause));
    if (document.hidden || !getSelection().isCollapsed) continue;
    const started = performance.now();
    const answer = await fetch(location.href, { headers: { Accept: "text/html" } }).catch(() => null);
    if (answer?.redirected) return location.reload(); // signed out
    const html = answer?.ok && (await answer.text().catch(() => null));
    // A large ledger answers slowly, and is then asked less often.
    pause = Math.max(html ? 1200 : 4000, 5 * (performance.now() - started));
    say(html ? "" : "The server does not answer. Trying again…");
    if (!html) continue;
    const page = new DOMParser().parseFromString(html, "text/html");
    for (const fresh of regions(page)) {
      if (fresh.innerHTML === shown.get(fresh.id)) continue;
      shown.set(fresh.id, fresh.innerHTML);
      swap(document.getElementById(fresh.id), fresh);
    }
    main.toggleAttribute("data-live", page.querySelector("main").hasAttribute("data-live"));
    if (page.title !== document.title) {
      document.title = document.getElementById("news").textContent = page.title;
    }
  }
}

function swap(region, fresh) {
  const aim = (control) => control.href ?? control.form?.getAttribute("action");
  const focused = region.contains(document.activeElement) && aim(document.activeElement);
  region.replaceChildren(...fresh.childNodes);
  const controls = [...region.querySelectorAll("a, button")];
  controls.find((control) => aim(control) === focused)?.focus({ preventScroll: true });
  region.querySelectorAll("iframe").forEach(fit);
}

// A report is as tall as it needs, so that the page has one scroll bar.
function fit(frame) {
  const measure = () => {
    const root = frame.contentDocument?.documentElement;
    if (root?.querySelector("h1")) frame.style.height = `${root.offsetHeight + 4}px`;
  };
  frame.addEventListener("load", measure);
  addEventListener("resize", measure);
  measure();
}

// The files in a dropped folder and those below it, without hidden ones.
async function filesIn(folder) {
  const found = [], reader = folder.createReader();
  const next = () => new Promise((give, fail) => reader.readEntries(give, fail));
  for (let entries; (entries = await next()).length; ) {
    for (const entry of entries.filter(({ name }) => !name.startsWith("."))) {
      if (entry.isDirectory) found.push(...(await filesIn(entry)));
      else found.push(await new Promise((give, fail) => entry.file(give, fail)));
    }
  }
  return found;
}

async function dropped(items, onlyPdfs) {
  const each = [...items].map(async (item) => {
    const entry = item.webkitGetAsEntry();
    if (!entry?.isDirectory) return item.getAsFile() ?? [];
    return (await filesIn(entry)).filter(({ name }) => !onlyPdfs || /\.pdf$/i.test(name));
  });
  return (await Promise.all(each)).flat();
}

function takeFiles(form) {
  const input = form.elements.file;
  const send = (files) => {
    const chosen = new DataTransfer();
    for (const file of files) chosen.items.add(file);
    input.files = chosen.files;
    form.requestSubmit();
  };
  addEventListener("dragover", (event) => {
    event.preventDefault();
    form.classList.add("over");
  });
  addEventListener("dragleave", () => form.classList.remove("over"));
  addEventListener("drop", async (event) => {
    event.preventDefault();
    form.classList.remove("over");
    const files = await dropped(event.dataTransfer.items, input.accept).catch(() => []);
    if (files.length) send(files);
    else say("There is no file to use in that. Save it as a file first, then drop it.");
  });
  addEventListener("paste", (event) => {
    const { files, types } = event.clipboardData;
    // Word processors copy a picture of the text along with it.
    const isTyping = event.target.matches?.("textarea, input:not([type=file])");
    if (!files.length || (isTyping && types.includes("text/plain"))) return;
    event.preventDefault();
    send(files);
  });
  form.addEventListener("submit", (event) => {
    const { mostFiles, mostMb } = form.dataset;
    const size = [...input.files].reduce((sum, file) => sum + file.size, 0);
    const tooMuch = input.files.length > mostFiles || size > mostMb * 2 ** 20;
    if (tooMuch) event.preventDefault();
    say(tooMuch ? `The limit is ${mostFiles} files and ${mostMb} MB in total.` : size ? "Uploading…" : "");
  });
}

function tickAll(all) {
  const boxes = [...all.form.querySelectorAll(".choices input")];
  const reflect = () => { all.checked = boxes.every((box) => box.checked); };
  all.parentElement.hidden = false;
  all.addEventListener("change", () => boxes.forEach((box) => { box.checked = all.checked; }));
  boxes.forEach((box) => box.addEventListener("change", reflect));
  reflect();
}

// What is typed stays in this tab until it is saved: through a new sign-in, an error, or the
// sending of another form. Fields that were left alone show what the server has now.
function keepTyping(form) {
  const key = `typed ${form.getAttribute("action")}`;
  if (sessionStorage.sent === key && location.hash === "#saved") sessionStorage.removeItem(key);
  const typed = JSON.parse(sessionStorage.getItem(key) ?? "{}");
  for (const [name, value] of Object.entries(typed)) form.elements[name].value = value;
  form.addEventListener("input", ({ target }) => {
    typed[target.name] = target.value;
    sessionStorage.setItem(key, JSON.stringify(typed));
  });
  form.addEventListener("submit", () => { sessionStorage.sent = key; });
}

// A double click must not send a form twice. It is free again after a moment, as a form that
// brings a download, or whose sending is stopped, stays on the page.
function sendOnce(event) {
  const form = event.target;
  if (event.defaultPrevented || form.method !== "post") return;
  if (sending.has(form)) return event.preventDefault();
  sending.add(form);
  setTimeout(() => sending.delete(form), 3000);
  if (form.matches(".leave")) sessionStorage.clear();
  if (form.dataset.busy) say(form.dataset.busy);
}

const sending = new Set();
// Back and Reload then ask for this page, and not whether to send its form again.
history.replaceState(null, "");
document.querySelectorAll("[data-keep]").forEach(keepTyping);
sessionStorage.removeItem("sent");
document.querySelectorAll("iframe").forEach(fit);
document.querySelectorAll("#drop").forEach(takeFiles);
document.querySelectorAll("#all").forEach(tickAll);
addEventListener("submit", sendOnce);
document.getElementById("back")?.addEventListener("click", (event) => {
  if (!document.referrer.startsWith(`${location.origin}/`)) return;
  event.preventDefault();
  history.back(); // to the form, with what was typed
});
addEventListener("pageshow", () => {
  say("");
  sending.clear();
});
addEventListener("focusin", ({ target }) => target.matches("[data-select]") && target.select());
follow(document.querySelector("main"));
