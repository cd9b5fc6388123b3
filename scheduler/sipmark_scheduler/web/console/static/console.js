// Every page works without this. It adds live progress, dropping and pasting.
"use strict";

const say = (text) => { document.getElementById("notice").textContent = text; };

// Fetch a live page again and again, and swap its content when that has changed.
async function follow(main) {
  let shown = main.innerHTML;
  let pause = 700;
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
    const fresh = page.querySelector("main");
    if (fresh.innerHTML === shown) continue;
    shown = fresh.innerHTML;
    swap(main, fresh);
    if (page.title !== document.title) {
      document.title = document.getElementById("news").textContent = page.title;
    }
  }
}

function swap(main, fresh) {
  const focused = main.contains(document.activeElement) && document.activeElement.href;
  main.replaceChildren(...fresh.childNodes);
  main.toggleAttribute("data-live", fresh.hasAttribute("data-live"));
  [...main.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
  main.querySelectorAll("iframe").forEach(fit);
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
follow(document.querySelector("main"));
