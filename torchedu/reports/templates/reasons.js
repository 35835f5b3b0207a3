// Says why a place gets what it gets, by following the steps that decide its payment.

const MOST_REASONS = 12, MOST_FIGURES = 6;
const JOINED_BY = { "+": "plus", "-": "less", "*": "times", "/": "divided by" };
const isSum = ([kind]) => kind === "+" || kind === "-";
const figuresIn = ([kind, , parts]) => (kind in JOINED_BY ? figuresIn(parts[0]) + figuresIn(parts[1]) : 1);

// `caption(name)` gives a label, and `shown(name, value)` the value in its unit.
function reasons(formula, values, place, caption, shown) {
  const steps = new Map(formula.data.steps), parameters = new Map(formula.data.parameters);
  const said = [], seen = new Set();
  const valueOf = (node) => formula.compile(node, PAYS)(values, place);
  const inSentence = (label) => label.replace(/^[A-Z](?![A-Z])/, (letter) => letter.toLowerCase());

  // Arithmetic in words. Anything else is given by its value alone, in the unit of `step` if it has that.
  function phrase(node, step) {
    const [kind, name, parts] = node = simplified(node);
    if (kind === "name") return `${inSentence(caption(name))} (${shown(name, valueOf(node))})`;
    if (!(kind in JOINED_BY) || figuresIn(node) > MOST_FIGURES) return shown(step, valueOf(node));
    return parts.map((each, side) => {
      const text = phrase(each, isSum(node) ? step : null), [inner] = simplified(each);
      const needsBrackets = isSum([inner]) ? !isSum(node) || side : inner in JOINED_BY && side && kind === "/";
      return needsBrackets ? `[${text}]` : text;
    }).join(` ${JOINED_BY[kind]} `);
  }

  // Without a bracket that only multiplies by one, or a parameter that adds nothing.
  function simplified(node) {
    const [kind, , parts] = node;
    const isIdle = (each) => (kind === "*" ? each[0] in JOINED_BY && valueOf(each) === 1 && each !== parts[0]
      : kind === "+" && each[0] === "name" && parameters.has(each[1]) && valueOf(each) === 0);
    const idle = kind in JOINED_BY ? parts.findIndex(isIdle) : -1;
    return idle < 0 ? node : simplified(parts[1 - idle]);
  }

  // The part of a step that counts here. Of a min, max or clip, the first part is the rule and the others bound it.
  function deciding(node, step) {
    const [kind, , parts] = node = simplified(node);
    if (kind === "where") return deciding(parts[valueOf(parts[0]) ? 1 : 2], step);
    if (kind === "round") return deciding(parts[0], step);
    if (!["min", "max", "clip"].includes(kind)) return { node };
    const rule = parts.find(([form]) => form !== "number") ?? parts[0], value = valueOf(node);
    if (valueOf(rule) === value) return deciding(rule, step);
    if (value === 0 && rule[0] === "-") {
      const taken = [];
      let whole = rule;
      for (; whole[0] === "-"; whole = whole[2][0]) taken.unshift(phrase(whole[2][1], step));
      const covers = taken.length > 1 ? `, with ${taken.slice(1).join(" and ")}, already covers` : " is already more than";
      return { text: `zero, as ${taken[0]}${covers} ${phrase(whole, step)}` };
    }
    const bound = parts.find((each) => valueOf(each) === value), side = value > valueOf(rule) ? "more" : "less";
    const inner = deciding(rule, step).node ?? rule, unbounded = valueOf(inner) === valueOf(rule) ? inner : rule;
    return { text: `${phrase(bound, step)}, as that is ${side} than ${phrase(unbounded, step)}`, node: rule };
  }

  function explain(step) {
    if (!steps.has(step) || seen.has(step)) return;
    seen.add(step);
    let { node, text } = deciding(steps.get(step), step);
    if (node?.[0] in JOINED_BY) text ??= phrase(node, step);
    if (text) said.push(`${caption(step).replace(/^./, (letter) => letter.toUpperCase())} is ${text}.`);
    const visit = ([kind, name, parts]) => (kind === "name" ? explain(name) : kind in OVER_PLACES || parts.forEach(visit));
    if (node) visit(node);
  }

  explain(PAYS);
  return said.slice(0, MOST_REASONS).join(" ");
}
