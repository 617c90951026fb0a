// Links the controls of view.html to the figures of page.py. The data come from payload.py.
// Users' labels reach the page only as text nodes, never as HTML.
"use strict"

const TYPES = {f4: Float32Array, f8: Float64Array, i1: Int8Array, u2: Uint16Array, u4: Uint32Array}
const CHOSEN = "#000000", NEIGHBOUR = "#56b4e9", MEAN = "#e69f00"
const SPOTS = [["Cold", "#2166ac"], ["Neither", "#f7f7f7"], ["Hot", "#b2182b"], ["Both hot and cold", "#9e6ebd"]]
const NEITHER = 1, NO_VALUE = ["No value", "#d9d9d9"], MOST_LINES = 12

function unpack(_key, value) {
  if (value?.packed === undefined) return value
  const text = atob(value.packed), bytes = new Uint8Array(text.length)
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i)
  const values = new TYPES[value.dtype](bytes.buffer)
  return value.unit == 1 && !value.offset ? values : Float64Array.from(values, (each) => value.offset + each * value.unit)
}

const byId = (id) => document.getElementById(id)
const data = JSON.parse(byId("payload").textContent, unpack)
const hasCurves = data.series[0].values !== undefined
const views = {}
const model = (figure, name) => views[figure].model.document.get_model_by_name(name)
let chosen = 0  // the index of the region whose curve is shown
let onMap  // what the map shows now

// The maps on offer: those of the result, and then those that move along t.
const layers = [...data.layers]
if (data.spots.length) layers.push({name: "Hot and cold spots, one point at a time", moving: "spots"})
if (hasCurves) layers.push({name: "The curves' values, one point at a time", moving: "values"})

const layer = () => layers[byId("layer").selectedIndex]
const series = () => data.series[byId("series").selectedIndex]
const axis = () => data.axes[data.tracks[series().track]]
const point = () => Number(byId("slider").value)
const centred = () => byId("centred").checked
const row = (values, index) => values.subarray(index * axis().x.length, (index + 1) * axis().x.length)

// Show four digits, and more where the values on `scale` differ only in later ones.
function format(value, {low, high}) {
  const size = Math.abs(value), extra = Math.max(0, Math.floor(Math.log10(size / (high - low))) || 0)
  if (size >= 1e13 || (size > 0 && size < 1e-4)) return value.toExponential(Math.min(3 + extra, 12))
  const whole = Math.ceil(Math.log10(size + 1))
  return (value + 0).toLocaleString("en", {maximumSignificantDigits: Math.min(Math.max(4 + extra, whole), 13)})
}

function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), {textContent: text}, properties)
}

function keyEntry([name, colour], className = "", tag = "span") {
  const entry = element(tag, name), swatch = element("i", "", {className})
  swatch.style.color = colour
  entry.prepend(swatch)
  return entry
}

function setRange(range, start, end) {
  range.setv({start, end, reset_start: start, reset_end: end})
}

// ---- The map

const everyOther = (xy, first) => xy.filter((_, i) => i % 2 == first)
const piece = ({xy, starts}, index, first) => everyOther(xy.subarray(2 * starts[index], 2 * starts[index + 1]), first)

// Return each region's x or y: a number, or a list of polygons that are each a list of rings.
function coordinates(first) {
  const {points, rings} = data.map
  if (points) return everyOther(points, first)
  const regions = data.names.map(() => []), holes = new Set(rings.holes)
  rings.owners.forEach((owner, ring) => {
    if (!holes.has(ring)) regions[owner].push([])
    regions[owner].at(-1).push(Float32Array.from(piece(rings, ring, first)))
  })
  return regions
}

const xs = coordinates(0), ys = coordinates(1)

function frameMap() {
  const [width, height] = data.map.size, plot = views.map.model
  const across = 1.03 * Math.max(width, height / shape, 1), left = (width - across) / 2
  setRange(plot.x_range, left, left + across)
  setRange(plot.y_range, (height - across * shape) / 2, (height + across * shape) / 2)
  for (const range of [plot.x_range, plot.y_range]) range.setv({bounds: [range.start, range.end], min_interval: (range.end - range.start) / 200})
  const outline = data.map.outline
  if (!outline) return
  const lines = (first) => Array.from(outline.starts.subarray(1), (_, index) => piece(outline, index, first))
  model("map", "outline").data = {xs: lines(0), ys: lines(1)}
  model("map", "places").data = {x: everyOther(outline.dots, 0), y: everyOther(outline.dots, 1)}
}

// Where a point stands for a run of points, a spot may have lasted for only one of them.
function spotClasses() {
  if (!axis().thinned) return SPOTS.slice(0, 3)
  return SPOTS.map(([name, colour], index) => [index == NEITHER ? name : `${name} at some time in this run`, colour])
}

// Return the values of the map, with their classes or their scale.
function mapped() {
  const {moving} = layer(), {values, mean, track, scale, centredScale} = series()
  const atPoint = (all, shift) => Float64Array.from(data.names, (_, i) => all[i * axis().x.length + point()] + shift)
  if (moving == "spots") return {values: atPoint(data.spots[track], 0).map((each) => each < 0 ? NaN : each), classes: spotClasses()}
  if (moving == "values") return {values: atPoint(values, centred() ? -mean[point()] : 0), scale: centred() ? centredScale : scale}
  return layer()
}

function describe({values, classes, scale, prefix = "", absent = NO_VALUE[0]}, index) {
  if (Number.isNaN(values[index])) return absent
  return classes ? classes[values[index]][0] : prefix + format(values[index], scale)
}

function strongest(include = () => true) {
  let best = -1
  data.strength.forEach((strength, index) => {
    if (include(index) && !Number.isNaN(strength) && (best < 0 || strength > data.strength[best])) best = index
  })
  return Math.max(best, 0)
}

// Each class that is on the map gets a button, which chooses its strongest region.
function classKey({values, classes}) {
  return classes.flatMap((entry, number) => {
    if (!values.includes(number)) return []
    const onclick = () => choose(strongest((index) => values[index] == number))
    return [Object.assign(keyEntry(entry, "", "button"), {onclick})]
  })
}

function scaleKey({values, scale}) {
  const ramp = element("i", "", {className: "ramp"}), slack = 1e-4 * (scale.high - scale.low)
  ramp.style.background = `linear-gradient(to right, ${data.palettes[scale.palette]})`
  const low = format(scale.low, scale) + (values.some((each) => each < scale.low - slack) ? " or less" : "")
  const high = format(scale.high, scale) + (values.some((each) => each > scale.high + slack) ? " or more" : "")
  return [element("span", low), ramp, element("span", high)]
}

function drawMap() {
  onMap = mapped()
  const {values, classes, scale} = onMap
  const palette = classes ? classes.map(([, colour]) => colour) : data.palettes[scale.palette]
  const [low, high] = classes ? [-0.5, classes.length - 0.5] : [scale.low, scale.high]
  model("map", "colours").setv({palette, low, high})
  model("map", "regions").data = {xs, ys, value: values, name: data.names}
  const key = classes ? classKey(onMap) : scaleKey(onMap)
  if (values.some(Number.isNaN)) key.push(keyEntry([onMap.absent ?? NO_VALUE[0], NO_VALUE[1]]))
  byId("map-key").replaceChildren(...key)
}

// ---- The curves

function neighbours() {
  const {indices, starts} = data.neighbours
  return Array.from(indices.subarray(starts[chosen], starts[chosen + 1]))
}

// Put NaN in each hole of t, so that no line crosses it.
function withBreaks(values) {
  const broken = Array.from(values)
  for (const index of [...axis().breaks].reverse()) broken.splice(index, 0, NaN)
  return broken
}

// Draw lines, each {y, colour, width, name, dash}, and dots, each {x, y, colour, fill, size}.
function drawChart(figure, lines, {dots = [], withZero = false}) {
  const columns = (items, names) => Object.fromEntries(names.map((name) => [name, items.map((item) => item[name])]))
  const x = withBreaks(axis().x)
  const dash = lines.map((line) => line.dash ?? "solid")
  model(figure, "lines").data = {xs: lines.map(() => x), ys: lines.map(({y}) => withBreaks(y)), dash, ...columns(lines, ["colour", "width", "name"])}
  model(figure, "dots").data = columns(dots, ["x", "y", "colour", "fill", "size"])
  let [low, high] = withZero ? [0, 0] : [Infinity, -Infinity]
  for (const {y} of lines) for (const value of y) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)]
  if (low > high) [low, high] = [0, 1]
  const margin = 0.06 * (high - low) || 0.06 * Math.abs(high) || 1
  setRange(views[figure].model.y_range, low - margin, high + margin)
}

// The user's own data for the curves on show, if the page has them.
const givenSeries = () => data.series.find(({given, track}) => given && track == series().track)

// Mark the chosen region's spots and filled values, and the values that a line would not show.
function dotsOn(y) {
  const spots = data.spots.length ? row(data.spots[series().track], chosen) : []
  const given = series().fitted && givenSeries() ? row(givenSeries().values, chosen) : []
  return Array.from(y).flatMap((value, at) => {
    const dot = (colour, fill, size, name) => [{x: axis().x[at], y: value, colour, fill, size, name}]
    if (Number.isNaN(value)) return []
    if (spots[at] >= 0 && spots[at] != NEITHER) return dot(SPOTS[spots[at]][1], SPOTS[spots[at]][1], 8, spotClasses()[spots[at]][0])
    if (Number.isNaN(given[at])) return dot(CHOSEN, "#ffffff", 8, "filled in, not observed")
    if (hasUnplacedGaps()) return []
    return y.length <= 40 || !(Number.isFinite(y[at - 1]) || Number.isFinite(y[at + 1])) ? dot(CHOSEN, CHOSEN, 4) : []
  })
}

// Without the data, the page knows how much of a fitted curve was filled in, but not where.
const hasUnplacedGaps = () => series().fitted && !givenSeries() && series().observed?.[chosen] < 1

function drawCurves() {
  const {values, mean} = series(), width = axis().x.length > 300 ? 0.5 : 1
  const shifted = (y) => centred() ? y.map((value, at) => value - mean[at]) : y
  const curve = (index, colour, width) => ({y: shifted(row(values, index)), colour, width, name: data.names[index]})
  const near = neighbours(), own = curve(chosen, CHOSEN, 2.2 * width), all = data.neighbours.counts[chosen]
  const average = {y: shifted(mean), colour: MEAN, width: 2.2 * width, name: data.meanName}, dots = dotsOn(own.y)
  if (hasUnplacedGaps()) own.dash = "dashed"
  drawChart("curves", [...near.map((index) => curve(index, NEIGHBOUR, width)), average, own], {dots})
  const some = near.length < all ? `${near.length} of ${all}` : all
  const keys = [[own.name + (own.dash ? " (dashed: partly filled in)" : ""), CHOSEN], [`${data.neighbours.name} (${some})`, NEIGHBOUR], [data.meanName, MEAN]]
  const marks = new Map(dots.filter(({name}) => name).map((dot) => [dot.name, keyEntry([dot.name, dot.colour], dot.fill == dot.colour ? "dot" : "dot hollow")]))
  byId("curves-key").replaceChildren(...keys.map((entry) => keyEntry(entry, "line")), ...marks.values())
}

// Draw the functions that go with the map. Where each class has one, stress the chosen region's.
function drawLines() {
  const {lines, classes, values} = layer()
  byId("lines-panel").hidden = !lines
  if (!lines) return
  const width = axis().x.length > 300 ? 0.5 : 1
  const all = lines.keys.flatMap(([name, colour], index) => {
    const stressed = !classes || values[chosen] == index
    const line = {y: row(lines.values[series().track], index), name, colour, width: width * (stressed ? 2.6 : 1.4)}
    return stressed || index < MOST_LINES ? [line] : []
  })
  const some = all.length < lines.keys.length ? ` (the largest ${MOST_LINES}, and the chosen one)` : ""
  byId("lines-title").textContent = lines.title + some
  byId("lines-key").replaceChildren(...(all.length > 1 ? all.map(({name, colour}) => keyEntry([name, colour], "line")) : []))
  drawChart("lines", all.sort((a, b) => a.width - b.width), {withZero: !classes})
}

function frameCharts() {
  const {x, kind, labels, title} = axis(), Models = Bokeh.Models
  const margin = 0.02 * (x.at(-1) - x[0]) || 1, step = Math.ceil(x.length / 6)
  for (const figure of ["curves", "lines"]) {
    const plot = views[figure].model
    setRange(plot.x_range, x[0] - margin, x.at(-1) + margin)
    const ticks = {
      date: () => ({ticker: new Models.DatetimeTicker(), formatter: new Models.DatetimeTickFormatter({days: "%d %b %Y", months: "%b %Y", hours: "%d %b %H:%M"})}),
      number: () => ({ticker: new Models.BasicTicker({min_interval: x.every(Number.isInteger) ? 1 : 0}), formatter: new Models.BasicTickFormatter({use_scientific: x.at(-1) > 1e9})}),
      text: () => ({
        ticker: new Models.FixedTicker({ticks: Array.from(x).filter((_, at) => at % step == 0)}),
        formatter: new Models.CustomJSTickFormatter({args: {x: Array.from(x), labels}, code: "return labels[x.indexOf(tick)] ?? ''"}),
      }),
    }
    plot.below[0].setv(ticks[kind]())
  }
  byId("axis-title").textContent = byId("slider-title").textContent = title
  byId("slider").max = x.length - 1
}

// ---- What the controls do

function showPoint() {
  byId("along").hidden = !layer().moving
  byId("point").textContent = axis().labels[point()]
  model("curves", "cursor").location = layer().moving ? axis().x[point()] : null
}

function showRegion() {
  const {observed, observedOverall} = series().fitted ? givenSeries() ?? series() : series()
  const facts = [describe(onMap, chosen) + (layer().moving ? ` (${axis().labels[point()]})` : "")]
  if (observed?.[chosen] < 1) {
    const whole = observedOverall ? "of its values, over all variables," : "of this curve"
    facts.push(`${Math.floor(100 * observed[chosen] + 1e-4)}% ${whole} observed` + (series().fitted ? ", and the rest filled in" : ""))
  }
  byId("region").replaceChildren(data.names[chosen], element("span", `: ${facts.join("; ")}`))
}

function choose(index) {
  chosen = index
  const marked = [...(hasCurves ? neighbours() : []), chosen], last = marked.length - 1
  model("map", "chosen").data = {
    xs: marked.map((each) => xs[each]),
    ys: marked.map((each) => ys[each]),
    colour: marked.map((_, at) => at == last ? CHOSEN : NEIGHBOUR),
    width: marked.map((_, at) => at == last ? 2.5 : 1.5),
    name: marked.map((each) => data.names[each]),
  }
  showRegion()
  if (hasCurves) drawCurves()
  drawLines()
}

// Describe the point of a line that is nearest to `x`.
function onLine({xs, ys}, index, x) {
  const distances = Array.from(axis().x, (each) => Math.abs(each - x)), at = distances.indexOf(Math.min(...distances))
  const value = ys[index][xs[index].indexOf(axis().x[at])], finite = ys[index].filter(Number.isFinite)
  return `${axis().labels[at]}: ${Number.isNaN(value) ? NO_VALUE[0] : format(value, {low: Math.min(...finite), high: Math.max(...finite)})}`
}

function hover({detail: [source, index, x]}) {
  byId("tooltip").hidden = index === undefined
  if (index === undefined) return
  const value = source.name == "regions" ? describe(onMap, index) : onLine(source.data, index, x)
  byId("tooltip").replaceChildren(element("b", source.data.name[index]), element("div", value))
}

function follow({clientX, clientY}) {
  const flipped = clientX > innerWidth - 250
  byId("tooltip").style.translate = `calc(${clientX}px + ${flipped ? "-100% - 14px" : "14px"}) ${clientY + 14}px`
}

function redraw() {
  drawMap()
  showPoint()
  choose(chosen)
}

function slide() {
  drawMap()
  showPoint()
  showRegion()
}

// ---- The search

const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim()
const foldedNames = data.names.map(fold), foldedCodes = data.search.codes?.map(fold) ?? []
const indicesOf = (texts, test) => texts.flatMap((text, index) => test(text) ? [index] : [])

// Read a position such as "52.5, 13.4" (latitude first) or "10°S 120°W", and return the nearest cell.
function nearestCell(typed) {
  const {x, y, geographic} = data.search, parts = [...typed.replace("−", "-").matchAll(/(?:\b([xy]|lat|lon)\s*)?(-?\d+(?:\.\d+)?)\s*°?\s*([nsew]\b)?/g)]
  if (!x || parts.length != 2) return []
  const xFirst = /x|lon/.test(parts[0][1] ?? "") || /[ew]/.test(parts[0][3] ?? "") || (!geographic && !parts[0][1])
  const [atY, atX] = (xFirst ? parts.reverse() : parts).map(([, , number, side]) => /[sw]/.test(side ?? "") ? -number : Number(number))
  const across = (each) => geographic ? ((((each - atX) % 360) + 540) % 360 - 180) * Math.cos(atY * Math.PI / 180) : each - atX
  const distances = Array.from(x, (each, index) => Math.hypot(across(each), y[index] - atY))
  return [distances.reduce((best, distance, index) => distance < distances[best] ? index : best, 0)]
}

// Try whole names, then whole codes, then a position, then parts of names. Only one match is chosen.
function search() {
  const typed = fold(byId("search").value)
  const partial = indicesOf(foldedNames, (name) => name.includes(typed))
  const tries = [indicesOf(foldedNames, (name) => name == typed), indicesOf(foldedCodes, (code) => code == typed), nearestCell(typed), partial]
  const found = tries.find((each) => each.length) ?? []
  byId("matches").replaceChildren(...partial.slice(0, 30).map((index) => element("option", "", {value: data.names[index]})))
  byId("found").textContent = !typed || found.length == 1 ? "" : found.length ? `${found.length} matches` : "No match"
  if (typed && found.length == 1) choose(found[0])
}

// ---- The start

const shape = Math.min(0.85, Math.max(0.35, data.map.size[1] / data.map.size[0] || 0.6))

async function start() {
  byId("layer").append(...layers.map(({name}) => element("option", name)))
  byId("series").append(...data.series.map(({name}) => element("option", name)))
  byId("map").style.aspectRatio = 1 / shape
  for (const id of ["centring", "curves-panel"]) byId(id).hidden = !hasCurves
  for (const [name, item] of Object.entries(data.figures)) [views[name]] = (await Bokeh.embed.embed_item(item, name)).roots

  // Bokeh would take every swipe for itself, so that the page could not be scrolled on a phone.
  for (const view of Object.values(views)) view.canvas_view.events_el.style.touchAction = "pan-y pinch-zoom"
  chosen = strongest()
  frameMap()
  frameCharts()
  redraw()

  window.addEventListener("pick", ({detail: [, index]}) => index !== undefined && choose(index))
  window.addEventListener("hover", hover)
  window.addEventListener("pointermove", follow, {capture: true})
  for (const name of Object.keys(views)) byId(name).onpointerleave = () => byId("tooltip").hidden = true
  byId("layer").onchange = byId("centred").onchange = redraw
  byId("series").onchange = () => { frameCharts(); redraw() }
  byId("slider").oninput = slide
  byId("search").oninput = search
  document.body.dataset.ready = "true"
}

start()
