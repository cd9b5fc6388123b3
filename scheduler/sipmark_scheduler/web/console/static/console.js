// Every page works without this. It adds live progress, dropping and pasting.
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

function takeFiles(form) {
  const input = form.elements.file;
  const send = (event, files) => {
    if (!files.length) return;
    event.preventDefault();
    input.files = files;
    form.requestSubmit();
  };
  addEventListener("dragover", (event) => {
    event.preventDefault();
    form.classList.add("over");
  });
  addEventListener("dragleave", () => form.classList.remove("over"));
  addEventListener("drop", (event) => {
    event.preventDefault();
    form.classList.remove("over");
    if (!event.dataTransfer.files.length) say("That is not a file. Save it first, then drop it.");
    send(event, event.dataTransfer.files);
  });
  addEventListener("paste", (event) => send(event, event.clipboardData.files));
  addEventListener("pageshow", () => say(""));
  form.addEventListener("submit", (event) => {
    const { mostFiles, mostMb } = form.dataset;
    const size = [...input.files].reduce((sum, file) => sum + file.size, 0);
    const tooMuch = input.files.length > mostFiles || size > mostMb * 2 ** 20;
    if (tooMuch) event.preventDefault();
    say(tooMuch ? `The limit is ${mostFiles} files and ${mostMb} MB in total.` : "Uploading…");
  });
}

document.querySelectorAll("iframe").forEach(fit);
document.querySelectorAll("#drop").forEach(takeFiles);
addEventListener("focusin", ({ target }) => target.matches("[data-select]") && target.select());
follow(document.querySelector("main"));
