// The sliders, the live map and table, and each place's page. Users' text is only ever set as textContent.

const explorer = document.getElementById("explorer");
const page = JSON.parse(explorer.dataset.page);
const part = (name) => document.querySelector(`[data-part="${name}"]`);
const forms = [...explorer.querySelectorAll("form")];
const formulas = page.options.map((option) => option.formula && new Formula(option.formula, page.places));
const unscored = new Set(page.unscored), needGaps = new Set(page.needGaps);
let chosen = 0, place = -1, view = null;

// ---- Numbers as text

const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const DIGITS = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 4 });
const withSign = (value, digits) => (/[1-9]/.test(digits) ? (value < 0 ? "-" : "+") : "") + digits;
const signed = (value, decimals) => withSign(value, Math.abs(value).toFixed(decimals));
const money = (value) => page.currency + WHOLE.format(Math.abs(value));
const gain = (value) => withSign(value, money(value));
const gainOver = (amount, before) => gain(Math.round(amount) - Math.round(before));  // as in the fiscal note
// As `Money.in_unit`.
function inUnit(value, unit) {
  if (unit === "share") return `${DIGITS.format(100 * value)}%`;
  const digits = (Math.abs(value) >= (unit ? 99.5 : 9999.5) ? WHOLE : DIGITS).format(Math.abs(value));
  return (value < 0 ? "-" : "") + (unit ? page.currency : "") + digits;
}
const captions = page.options.map((option) => new Map(option.formula?.captions));
const labelOf = (name) => captions[chosen].get(name)[0];
const shownAs = (name, value) => inUnit(value, captions[chosen].get(name)?.[1]);
const filled = (i) => (unscored.has(page.places[i]) ? "*" : "");
const EFFECTS = {
  quality: ["Score", (x) => signed(x, page.decimals)],
  tax_rate: ["Tax rate, in mills", (x) => signed(1000 * x, 2)],
  school_prices: ["House prices", (x) => `${signed(100 * x, 1)}%${Math.abs(x) > page.largestPrice ? "†" : ""}`],
};
const effectNames = Object.keys(page.options[0].effects);

function element(tag, text, parent) {
  const made = document.createElement(tag);
  made.textContent = text;
  parent?.append(made);
  return made;
}

function fillTable(body, rows) {
  body.replaceChildren(...rows.map(([first, ...cells]) => {
    const row = element("tr", "");
    element("th", first, row).scope = "row";
    for (const cell of cells) element("td", cell, row);
    return row;
  }));
}

// ---- What the sliders give

const sliders = (form) => [...form.querySelectorAll("input[type=range]")];
const box = (slider) => slider.closest(".slider").querySelector("input[type=number]");
// A share's box shows a percent. The budget's shows the change from today, as nobody can read the total.
function showInBox(slider) {
  const { origin, unit } = box(slider).dataset;
  box(slider).value = Number(((position(slider) - origin) / unit).toFixed(unit > 1 ? 3 : 10));
}
// A slider keeps fewer digits than a double, so one that has not moved stands for its exact planned value.
const hasMoved = (slider) => slider.value !== slider.dataset.rest;
const position = (slider) => Number(hasMoved(slider) ? slider.value : slider.defaultValue);

function compute() {
  const option = page.options[chosen], formula = formulas[chosen];
  const planned = Object.fromEntries(effectNames.map((name) => [name, option.effects[name].value]));
  const asPlanned = { amounts: option.paths.funding[0], years: option.paths.funding, effects: planned };
  if (!formula) return asPlanned;
  const parameters = new Map(option.formula.parameters);
  let budget = option.formula.budgets.at(-1);
  for (const slider of sliders(forms[chosen])) {
    if (slider.name === option.formula.budgetName) budget = position(slider);
    else parameters.set(slider.name, position(slider));
  }
  const { budgets: written, phases } = option.formula;
  const budgets = written.map((each, year) => each + (budget - written.at(-1)) * phases[year]);
  const values = formula.pay(parameters, option.formula.numbers, budgets[0]);
  const isMoved = sliders(forms[chosen]).some(hasMoved);
  if (!isMoved) return { ...asPlanned, values, budget };
  const result = { amounts: values.get(PAYS), values, budget, isMoved, years: [], effects: {} };
  try {
    const projection = project(formula, option.surrogate, parameters, values, budgets);
    result.years = page.years.map((year) => projection.paid[option.surrogate.years.indexOf(year)]);
    [result.effects, result.reach] = approximateEffects(option, projection);
  } catch (error) {
    if (!(error instanceof FormulaError)) throw error;
    result.caution = `A later year cannot be paid, so no effects are shown. ${error.message}`;
  }
  return result;
}

const hasNoScore = (name, i) => name === "quality" && isEmpty(page.options[chosen].paths.pupils.at(-1)[i]);
function effectText(name, i, values = view.effects[name]) {
  if (hasNoScore(name, i)) return "no pupils";
  return values ? EFFECTS[name][1](values[i]) : "withheld";
}

// ---- Drawing

function drawSummary() {
  const option = page.options[chosen], change = view.amounts.map((amount, i) => amount - page.before[i]);
  const count = (test) => WHOLE.format(change.filter(test).length);
  const rows = [
    ["Total in the first year", money(sum(view.amounts))],
    [`Against ${page.against}`, gain(sum(change))],
    ...(option.formula?.shown ?? []).map(([name, title]) => [title, shownAs(name, view.values.get(name)[0])]),
    [`The ${page.noun} that get more`, count((x) => x >= 0.5)],
    ["Those that get less", count((x) => x <= -0.5)],
  ];
  page.groups.forEach(([group, label]) => {
    const weights = option.groupWeights[group], scores = view.effects.quality;
    // What pupils gain or lose by changing school shrinks with the plan, as `Surrogate.groups` explains.
    const mean = (each) => dot(weights, each) / (sum(weights) || 1);
    const moving = option.groups[group] - mean(option.effects.quality.value);
    const fixed = view.isMoved ? option.surrogate.fixed.groups[group] - mean(option.surrogate.fixed.quality) : moving;
    const text = scores ? signed(mean(scores) + fixed + (view.reach ?? 1) * (moving - fixed), page.decimals) : "withheld";
    rows.push([`Scores of ${label}${view.isMoved ? ", approximately" : ""}`, text]);
  });
  fillTable(part("summary"), rows);
}

// The page is written with the planned figures in its table, so that it can be read without this script.
const listRows = [...part("list").rows].map((row, i) => {
  row.querySelector("button").addEventListener("click", () => openPlace(i));
  return [...row.cells].slice(1, 5 + effectNames.length).map((cell) => cell.firstChild);
});

function drawList() {
  listRows.forEach((cells, i) => {
    const change = view.amounts[i] - page.before[i];
    const texts = [money(view.amounts[i]), gainOver(view.amounts[i], page.before[i]), gain(change / page.today.pupils[i])];
    texts.push(view.years.length ? gainOver(view.years.at(-1)[i], page.baseline.at(-1)[i]) : "");
    texts.push(...effectNames.map((name) => effectText(name, i) + (name === "quality" ? filled(i) : "")));
    cells.forEach((cell, column) => { if (cell.data !== texts[column]) cell.data = texts[column]; });
  });
  for (const note of explorer.querySelectorAll(".approximate")) note.hidden = !view.isMoved;
  sortRows(part("list").closest("table"));
}

// Orange for a fall and purple for a rise, as on the printed maps.
const RAMP = [[189, 97, 9], [253, 198, 121], [247, 247, 247], [191, 187, 218], [93, 54, 145]];
function colour(share) {
  const at = 2 + 2 * share, below = Math.min(Math.floor(at), 3);
  return `rgb(${RAMP[below].map((low, c) => Math.round(low + (RAMP[below + 1][c] - low) * (at - below)))})`;
}

const map = document.querySelector("figure svg")?.cloneNode(true);
if (map) {
  map.querySelectorAll("tspan").forEach((value) => value.remove());
  map.setAttribute("aria-label", "A map of the figures in the table below");
  map.addEventListener("click", ({ target }) => {
    if (target.dataset.community) openPlace(page.district[target.dataset.community]);
  });
  part("map").prepend(map);
}

function drawMap() {
  if (!map) return;
  const name = part("shown").value, show = name === "payment" ? gain : EFFECTS[name][1];
  const values = name === "payment"
    ? view.amounts.map((amount, i) => (amount - page.before[i]) / page.today.pupils[i])
    : view.effects[name];
  const widest = (values ?? []).reduce((most, x) => Math.max(most, Math.abs(x)), name === "payment" ? 1 : 1e-5);
  for (const shape of map.querySelectorAll("path")) {
    const i = page.district[shape.dataset.community];
    shape.setAttribute("fill", values ? colour(values[i] / widest) : "#ccc");
    shape.firstChild.textContent = `${page.places[i]}: ${name === "payment" ? show(values[i]) : effectText(name, i)}`;
  }
  part("legend").replaceChildren(...(values ? [-1, -0.5, 0, 0.5, 1] : []).map((share) => {
    const entry = element("span", show(share * widest));
    entry.style.borderColor = colour(share);
    return entry;
  }));
}

// The scenario's funding limits come after the formula, and bind every policy.
function limitOn(i) {
  const paid = view.amounts[i], own = view.values.get(PAYS)[i], pupils = page.today.pupils[i];
  if (Math.abs(paid - own) < 1 + 1e-6 * own) return "";
  const { max_yearly_cut: cut, min_per_pupil: floor, max_per_pupil: cap } = page.limits;
  const [, why] = [
    [floor && floor * pupils, `none may get under ${money(floor)} a pupil`],
    [cap && cap * pupils, `none may get over ${money(cap)} a pupil`],
    [cut !== null && (1 - cut) * page.limits.today[i], `no budget may fall by more than ${inUnit(cut, "share")} a year`],
  ].find(([bound]) => Math.abs(bound - paid) < 1 + 1e-6 * paid) ?? [0, "the limits on other places come out of the same budget"];
  return `The formula gives it ${money(own)}, but it gets ${money(paid)}, as ${why}. `;
}

function drawPlace() {
  part("place").hidden = place < 0;
  document.body.classList.toggle("has-place", place >= 0);
  if (place < 0) return;
  const option = page.options[chosen], i = place, { today } = page, { paths } = option;
  part("place-name").textContent = page.places[i];
  const guessed = needGaps.has(page.places[i]) ? "* (filled in, as its table has a blank)" : "";
  const poor = today.need ? `, ${WHOLE.format(100 * today.need[i])}% of them poor${guessed}` : "";
  const source = filled(i) && " (filled from need, as its table gives none)";
  const score = today.score ? ` Its score is ${today.score[i].toFixed(page.decimals - 1)}${filled(i)}${source}.` : "";
  part("place-facts").textContent =
    `It has ${WHOLE.format(today.pupils[i])} pupils${poor}.${score} ` +
    `Under “${option.name}”${view.isMoved ? " with the sliders' values" : ""} it gets ${money(view.amounts[i])} in the ` +
    `first year, which is ${gainOver(view.amounts[i], page.before[i])} against ${page.against}.`;
  part("place-reasons").textContent = option.formula ? limitOn(i) + reasons(formulas[chosen], view.values, i, labelOf, shownAs) : "";
  const row = (name, title, from, value) => [labelOf(name), shownAs(name, value), title === labelOf(name) ? from : `${title}: ${from}`];
  const { parameters = [], numbers = [], sources = [], steps = [] } = option.formula ?? {};
  part("place-steps").closest("div").hidden = !option.formula;
  fillTable(part("place-steps"), [
    ...parameters.map(([name]) => row(name, name, "a parameter", view.values.get(name)[0])),
    ...numbers.map(([name, column]) => row(name, name, name === "need" && guessed ? "filled in*" : "from the table", column[i])),
    ...sources.map(([title, source], at) => row(steps[at][0], title, source, view.values.get(steps[at][0])[i])),
  ]);
  // In a pool money follows pupils, so a school that only grows has had no rise for a pupil.
  const rise = (at) => view.years[at][i] / paths.pupils[at][i] - page.baseline[at][i] / (page.baselinePupils ?? paths.pupils)[at][i];
  fillTable(part("place-years"), page.years.map((year, at) => isEmpty(paths.pupils[at][i]) ? [year, 0, money(0)] : [
    year,
    WHOLE.format(paths.pupils[at][i]),
    view.years[at] ? money(view.years[at][i]) : "",
    view.years[at] ? gain(Math.round(rise(at))) : "",
    ...(paths.score ? [paths.score[at][i].toFixed(page.decimals) + filled(i)] : []),
    ...(paths.tax_rate ? [(1000 * paths.tax_rate[at][i]).toFixed(2)] : []),
  ]));
  fillTable(part("place-effects"), effectNames.map((name) => {
    const [label, show] = EFFECTS[name], { value, low, high } = option.effects[name];
    const range = hasNoScore(name, i) ? "" : `${show(low[i])} to ${show(high[i])}`;
    return [label, effectText(name, i), effectText(name, i, value), range];
  }));
}

function update(notice = "") {
  forms.forEach((form, at) => { form.hidden = at !== chosen; });
  let fault = "";
  try {
    view = compute();
  } catch (error) {
    if (!(error instanceof FormulaError)) throw error;
    fault = error.message;
  }
  // Figures for other values must not stay beside sliders that no longer give them.
  explorer.classList.toggle("failed", Boolean(fault));
  document.body.classList.toggle("is-moved", Boolean(fault || view.isMoved));
  part("caution").textContent = [notice, fault || view.caution].filter(Boolean).join(" ");
  if (!fault) for (const draw of [drawSummary, drawList, drawMap, drawPlace]) draw();
}

// An open place is a step in the browser's history, so Back closes it, and closing it is going back.
let returnTo = null;
function openPlace(index) {
  if (index < 0) return;
  if (place < 0) returnTo = { top: scrollY, focus: document.activeElement, hash: location.hash };
  history[place < 0 ? "pushState" : "replaceState"]({ place: index }, "");
  showPlace(index);
}

function showPlace(index) {
  const wasOpen = place >= 0;
  place = index;
  update();
  if (index >= 0) {
    part("place-name").focus({ preventScroll: true });
    part("place").scrollIntoView();
  } else if (wasOpen && returnTo && location.hash === returnTo.hash) {
    returnTo.focus?.focus({ preventScroll: true });
    scrollTo(0, returnTo.top);
  }
}

function save() {
  const { file, forBudget, phases } = page.options[chosen].formula, formula = formulas[chosen];
  const value = (name) => (formula.solved.has(name) ? formula.shortest(view.values, name) : view.values.get(name)[0]);
  const text = file.map((piece, at) => (at % 2 ? String(value(piece)) : piece)).join("");
  const phaseIn = phases[0] < 1 ? ` --phase-in ${Math.round(1 / phases[0])}` : "";
  const note = forBudget.length ? `# For an exact run of these values, give --budget ${Math.round(view.budget)}${phaseIn}\n` : "";
  const link = element("a", "");
  link.href = URL.createObjectURL(new Blob([note + text], { type: "application/toml" }));
  link.download = "formula.toml";
  link.click();
}

// ---- Listening

for (const form of forms) {
  for (const slider of sliders(form)) {
    slider.value = slider.defaultValue;  // a browser may restore a position from an earlier visit
    slider.dataset.rest = slider.value;
    slider.addEventListener("input", (event) => {
      // A drag lands on a value of many digits, which nobody could quote.
      const step = 10 ** Math.floor(Math.log10((slider.max - slider.min) / 100));
      const isAtEnd = [slider.min, slider.max].some((end) => Math.abs(end - slider.value) < step / 1e6);
      if (event.isTrusted && !isAtEnd) {
        const origin = Number(box(slider).dataset.origin);
        slider.value = origin + Number((Math.round((slider.value - origin) / step) * step).toPrecision(12));
      }
      showInBox(slider);
      update();
    });
    box(slider).addEventListener("change", () => {
      const { value, dataset: { origin, unit } } = box(slider);
      const wanted = Number(origin) + value * unit;
      const ends = [slider.min, slider.max].map((end) => Number(((end - origin) / unit).toPrecision(4)));
      const isOutside = wanted < Number(slider.min) || wanted > Number(slider.max);
      if (value !== "") slider.value = wanted;
      showInBox(slider);
      update(value !== "" && isOutside ? `${value} is outside this slider's range, ${ends.join(" to ")}, so the nearer end is shown.` : "");
    });
  }
  form.addEventListener("submit", (event) => event.preventDefault());
  form.querySelector("[data-part=save]")?.addEventListener("click", save);
  form.querySelector("[data-part=reset]")?.addEventListener("click", () => {
    for (const slider of sliders(form)) {
      slider.value = slider.defaultValue;
      showInBox(slider);
    }
    update();
  });
}
part("option")?.addEventListener("change", ({ target }) => { chosen = target.selectedIndex; update(); });
part("shown")?.addEventListener("change", drawMap);
// Laying out hundreds of rows would slow the sliders, so the later ones wait until the table is scrolled.
const scroller = part("list").closest(".list");
scroller.addEventListener("scroll", () => scroller.classList.toggle("scrolled", scroller.scrollTop > 300));
addEventListener("popstate", ({ state }) => showPlace(state?.place ?? -1));
part("close").addEventListener("click", () => history.back());
part("print").addEventListener("click", () => print());
explorer.classList.add("live");
update();
