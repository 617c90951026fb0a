// Links the controls of view.html to the figures of figures.py. The data come from payload.py.
// Users' labels reach the page only as text nodes, never as HTML.
"use strict"

const TYPES = {f4: Float32Array, f8: Float64Array, i1: Int8Array, u2: Uint16Array, u4: Uint32Array}
const CHOSEN = "#000000", NEIGHBOUR = "#56b4e9", MEAN = "#e69f00"
const SPOTS = [["Cold", "#2166ac"], ["Neither", "#f0f0f0"], ["Hot", "#b2182b"]]

function unpack(_key, value) {
  if (value?.packed === undefined) return value
  const text = atob(value.packed), bytes = new Uint8Array(text.length)
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i)
  const values = new TYPES[value.dtype](bytes.buffer)
  return value.unit == 1 ? values : Float64Array.from(values, (each) => each * value.unit)
}

const byId = (id) => document.getElementById(id)
const data = JSON.parse(byId("payload").textContent, unpack)
const count = data.names.length
const hasCurves = data.series[0].values !== undefined
const views = {}
const model = (figure, name) => views[figure].model.document.get_model_by_name(name)
let chosen = 0  // the index of the region whose curve is shown
let onMap  // what the map shows now

// The maps on offer: those of the result, and then those that move along t.
const layers = [...data.layers]
if (data.spots.length) layers.push({name: "Hot and cold spots, at the slider", moving: "spots"})
if (hasCurves) layers.push({name: "The curves' values, at the slider", moving: "values"})

const layer = () => layers[byId("layer").selectedIndex]
const series = () => data.series[byId("series").selectedIndex]
const axis = () => data.axes[data.tracks[series().track]]
const point = () => Number(byId("slider").value)
const centred = () => byId("centred").checked
const row = (values, index) => values.subarray(index * axis().x.length, (index + 1) * axis().x.length)
const formats = [new Intl.NumberFormat("en", {maximumSignificantDigits: 4}), new Intl.NumberFormat("en", {maximumFractionDigits: 0})]

function format(value) {
  const size = Math.abs(value)
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return value.toExponential(3)
  return formats[Number(size >= 1e4)].format(value)
}

function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), {textContent: text}, properties)
}

function keyEntry([name, colour], className = "") {
  const entry = element("span", name), swatch = element("i", "", {className})
  swatch.style.background = colour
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
  const across = Math.max(1.08 * width, 1.04 * height / shape, 1), left = (width - 0.95 * across) / 2
  setRange(plot.x_range, left, left + across)  // with room for the toolbar
  setRange(plot.y_range, (height - across * shape) / 2, (height + across * shape) / 2)
  const outline = data.map.outline
  if (!outline) return
  const lines = (first) => Array.from(outline.starts.subarray(1), (_, index) => piece(outline, index, first))
  model("map", "outline").data = {xs: lines(0), ys: lines(1)}
  model("map", "places").data = {x: everyOther(outline.dots, 0), y: everyOther(outline.dots, 1)}
}

// Return the values of the map, with their classes or their scale.
function mapped() {
  const {moving} = layer(), {values, mean, track, scale, centredScale} = series()
  const atPoint = (all, shift) => Float64Array.from(data.names, (_, i) => all[i * axis().x.length + point()] + shift)
  if (moving == "spots") return {values: atPoint(data.spots[track], 1), classes: SPOTS}
  if (moving == "values") return {values: atPoint(values, centred() ? -mean[point()] : 0), scale: centred() ? centredScale : scale}
  return layer()
}

function describe({values, classes, prefix = ""}, index) {
  if (Number.isNaN(values[index])) return "no value"
  return classes ? classes[values[index]][0] : prefix + format(values[index])
}

function drawMap() {
  onMap = mapped()
  const {values, classes, scale} = onMap
  const palette = classes ? classes.map(([, colour]) => colour) : data.palettes[scale.palette]
  const [low, high] = classes ? [-0.5, classes.length - 0.5] : [scale.low, scale.high]
  model("map", "colours").setv({palette, low, high})
  model("map", "regions").data = {xs, ys, value: values, name: data.names}

  let key = classes?.slice(0, 24).map((entry) => keyEntry(entry))
  if (!classes) {
    const ramp = element("i", "", {className: "ramp"})
    ramp.style.background = `linear-gradient(to right, ${palette})`
    const ends = [format(low) + (values.some((each) => each < low) ? " or less" : ""), format(high) + (values.some((each) => each > high) ? " or more" : "")]
    key = [element("span", ends[0]), ramp, element("span", ends[1])]
  }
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

// Draw lines, each {y, colour, width, name}, and dots, each {x, y, colour, size}.
function drawChart(figure, lines, {dots = [], withZero = false}) {
  const columns = (items, names) => Object.fromEntries(names.map((name) => [name, items.map((item) => item[name])]))
  const x = withBreaks(axis().x)
  model(figure, "lines").data = {xs: lines.map(() => x), ys: lines.map(({y}) => withBreaks(y)), ...columns(lines, ["colour", "width", "name"])}
  model(figure, "dots").data = columns(dots, ["x", "y", "colour", "size"])
  let [low, high] = withZero ? [0, 0] : [Infinity, -Infinity]
  for (const {y} of lines) for (const value of y) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)]
  if (low > high) [low, high] = [0, 1]
  const margin = 0.06 * (high - low) || 0.06 * Math.abs(high) || 1
  setRange(views[figure].model.y_range, low - margin, high + margin)
}

// Mark the spots of the chosen region, and its values where a line would not show them.
function dotsOn(y) {
  const spots = data.spots.length ? row(data.spots[series().track], chosen) : []
  return Array.from(y).flatMap((value, at) => {
    const dot = {x: axis().x[at], y: value, colour: CHOSEN, size: 4}
    if (spots[at]) return [{...dot, colour: SPOTS[spots[at] + 1][1], size: 8}]
    return y.length <= 40 || !(Number.isFinite(y[at - 1]) || Number.isFinite(y[at + 1])) ? [dot] : []
  })
}

function drawCurves() {
  const {values, mean} = series(), width = axis().x.length > 300 ? 0.5 : 1
  const shifted = (y) => centred() ? y.map((value, at) => value - mean[at]) : y
  const curve = (index, colour, width) => ({y: shifted(row(values, index)), colour, width, name: data.names[index]})
  const near = neighbours(), own = curve(chosen, CHOSEN, 2.2 * width), all = data.neighbours.counts[chosen]
  const average = {y: shifted(mean), colour: MEAN, width: 2.2 * width, name: data.meanName}
  drawChart("curves", [...near.map((index) => curve(index, NEIGHBOUR, width)), average, own], {dots: dotsOn(own.y)})
  const some = near.length < all ? `${near.length} of ${all}` : all
  const keys = [[own.name, CHOSEN], [`${data.neighbours.name} (${some})`, NEIGHBOUR], [data.meanName, MEAN]]
  byId("curves-key").replaceChildren(...keys.map((entry) => keyEntry(entry, "line")))
}

// Draw the functions that go with the map. Where each class has one, stress the chosen region's.
function drawLines() {
  const {lines, classes, values} = layer()
  byId("lines-panel").hidden = !lines
  if (!lines) return
  const width = axis().x.length > 300 ? 0.5 : 1
  const all = lines.keys.map(([name, colour], index) => {
    const stressed = !classes || values[chosen] == index
    return {y: row(lines.values[series().track], index), name, colour: colour + (stressed ? "" : "70"), width: width * (stressed ? 2.2 : 1)}
  })
  byId("lines-title").textContent = lines.title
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
  byId("point").textContent = axis().labels[point()]
  model("curves", "cursor").location = layer().moving ? axis().x[point()] : null
}

function showRegion() {
  const facts = [describe(onMap, chosen)], observed = data.observed[chosen]
  if (observed < 1) facts.push(`${Math.floor(100 * observed + 1e-4)}% observed` + (series().fitted ? ", and the rest filled in" : ""))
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

function hover({detail: [source, index]}) {
  byId("tooltip").hidden = index === undefined
  if (index === undefined) return
  const value = source.name == "regions" ? describe(onMap, index) : ""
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
  if (!layer().moving) {
    byId("layer").selectedIndex = data.layers.length
    drawLines()
  }
  drawMap()
  showPoint()
  showRegion()
}

function search() {
  const typed = byId("search").value.toLowerCase()
  const matches = data.names.filter((name) => name.toLowerCase().includes(typed))
  byId("matches").replaceChildren(...matches.slice(0, 30).map((value) => element("option", "", {value})))
  const found = matches.length == 1 ? matches[0] : matches.find((name) => name.toLowerCase() == typed)
  if (found !== undefined) choose(data.names.indexOf(found))
}

const shape = Math.min(0.85, Math.max(0.35, data.map.size[1] / data.map.size[0] || 0.6))

async function start() {
  byId("layer").append(...layers.map(({name}) => element("option", name)))
  byId("series").append(...data.series.map(({name}) => element("option", name)))
  byId("map").style.aspectRatio = 1 / shape
  for (const id of ["along", "centring", "curves-panel"]) byId(id).hidden = !hasCurves
  for (const [name, item] of Object.entries(data.figures)) [views[name]] = (await Bokeh.embed.embed_item(item, name)).roots

  // Begin with the region that stands out most on the first map.
  const {values, classes} = layers[0]
  const rank = (index) => Number.isNaN(values[index]) ? -Infinity : classes ? -values[index] : Math.abs(values[index])
  for (let index = 0; index < count; index++) if (rank(index) > rank(chosen)) chosen = index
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
