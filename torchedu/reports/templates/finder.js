// The search box at the top of the page. It lists the matches, and filters the table of places.

const MOST_MATCHES = 8;
// Readers and tables differ in accents, in punctuation and in how they spell some words.
const SHORT = new Map([["saint", "st"], ["mount", "mt"], ["fort", "ft"], ["township", "twp"], ["and", ""]]);
const spelt = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().split(/[^\p{L}\p{N}]+/u).filter(Boolean);
const shortened = (words) => words.map((word) => SHORT.get(word) ?? word).filter(Boolean);
const plain = (text) => shortened(spelt(text)).join("");
// The name holds the letters that were typed, or has a word that starts as each typed word does.
function fits(name, typed) {
  const words = spelt(name), own = [...words, ...shortened(words)];
  const hasWord = (word) => [word, SHORT.get(word)].some((form) => form !== undefined && own.some((each) => each.startsWith(form)));
  return plain(name).includes(plain(typed)) || words.join("").includes(spelt(typed).join("")) || spelt(typed).every(hasWord);
}
const searched = page.places.map(plain), placeRows = [...part("list").rows];

function find() {
  const typed = part("find").value, wanted = plain(typed), found = page.places.map((name) => fits(name, typed));
  const isExact = (i) => searched[i] === wanted;
  const matches = found.flatMap((isFound, i) => (isFound ? [i] : []))
    .sort((a, b) => isExact(b) - isExact(a) || page.today.pupils[b] - page.today.pupils[a]);
  placeRows.forEach((row, i) => { row.hidden = !found[i]; });
  part("matches").replaceChildren();
  for (const i of wanted ? matches.slice(0, MOST_MATCHES) : []) {
    const line = element("li", "", part("matches"));
    element("button", page.places[i], line).addEventListener("click", () => openPlace(i));
    line.append(` ${WHOLE.format(page.today.pupils[i])} pupils`);
  }
  const leftOut = page.leftOut.filter(([name]) => wanted && fits(name, typed));
  const said = leftOut.slice(0, MOST_MATCHES).map(([name, why]) => `${name} is left out of this report (${why}).`);
  if (wanted && matches.length > MOST_MATCHES) said.unshift(`These are the largest of ${matches.length} matches, and the table of places has them all.`);
  if (!matches.length && !leftOut.length) said.push("No place has that name.");
  part("not-found").textContent = said.join(" ");
  part("filtered").hidden = !wanted;
  return wanted && (matches.length === 1 || isExact(matches[0])) ? matches[0] : -1;
}

function clearSearch() {
  part("find").value = "";
  find();
}

part("find").addEventListener("input", find);
part("find").addEventListener("keydown", ({ key }) => { if (key === "Enter") openPlace(find()); });
part("show-all").addEventListener("click", clearSearch);
part("find").closest(".finder").hidden = false;
