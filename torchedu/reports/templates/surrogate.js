// Later years' payments and long-run effects from the stored surrogate. studies/impact/surrogate.py explains it.

const isEmpty = (pupils) => pupils < 0.5;
const dot = (first, second) => first.reduce((total, value, i) => total + value * second[i], 0);

function linear({ means, slopes, bends }, name, change) {
  const bend = bends[name], [own, ...common] = slopes[name];
  const bent = bend ? change.map((x, i) => bend[i] * Math.log1p(Math.max(x / bend[i], -0.99))) : change;
  const shifts = means.map((weights) => dot(weights, bent));
  return bent.map((x, i) => own[i] * x + shifts[0] * common[0][i] + (shifts[1] ?? 0) * (common[1]?.[i] ?? 0));
}

// The payments of the surrogate's years and the last year's least levy, given year 0's values. Pupils follow the
// plan, and the tax base answers the aid of the year that was paid before.
function project(formula, surrogate, parameters, firstYear, budgets) {
  const { forBudget: [solves], numbers, live } = formula.data, paid = [firstYear.get(PAYS)];
  let values = firstYear;
  for (let at = 1; at < surrogate.years.length; at++) {
    const columns = new Map([...numbers, ...surrogate.live.map(([name, path]) => [name, path[at]])]);
    if (live.includes("last")) columns.set("last", paid[at - 1]);
    if (live.includes("tax_base")) {
      const change = paid[at - 1].map((x, i) => (x - surrogate.planned.paid[at - 1][i]) / surrogate.pupils[at - 1][i]);
      const rise = linear(surrogate.paying, "tax_base", change);
      columns.set("tax_base", columns.get("tax_base").map((base, i) => base + rise[i]));
    }
    const start = solves ? new Map([...parameters, [solves, values.get(solves)[0]]]) : parameters;
    values = formula.pay(start, columns, budgets[surrogate.years[at]]);
    paid.push(values.get(PAYS));
  }
  return { paid, leastLevy: values.get(REQUIRES) };
}

function approximateEffects({ surrogate, effects }, projection) {
  const { planned, forcing } = surrogate, pupils = surrogate.pupils.at(-1);
  const changeOf = ({ paid }) => paid.at(-1).map((amount, i) => (isEmpty(pupils[i]) ? 0 : amount / pupils[i] - surrogate.origin[i]));
  const forcedBy = ({ paid, leastLevy }) => paid.at(-1).map((amount, i) => {
    const chosen = Math.max(forcing.chosen[i] - forcing.taxCut * (amount - planned.paid.at(-1)[i]), 0);
    return Math.max(leastLevy[i] - chosen, 0) / pupils[i];
  });
  function effect(name, of) {
    const forced = forcing && linear(forcing.slopes, name, forcedBy(of));
    return linear(surrogate.paying, name, changeOf(of)).map((x, i) => surrogate.fixed[name][i] + x + (forced ? forced[i] : 0));
  }
  const total = sum(pupils), weighted = changeOf(planned).map((x, i) => x * pupils[i] / total);
  const size = dot(weighted, changeOf(planned));
  const reach = size > 1e-9 ? dot(weighted, changeOf(projection)) / size : 1;
  const approximate = {};
  for (const [name, { value }] of Object.entries(effects)) {
    if (surrogate.withheld.includes(name)) continue;
    const atPlan = effect(name, planned);
    approximate[name] = effect(name, projection).map((x, i) => x + reach * (value[i] - atPlan[i]));
  }
  return [approximate, reach];
}
