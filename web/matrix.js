// Draws the matrix that is embedded in the page. Users' text goes only into text nodes.
const { ends, connections, notes } = JSON.parse(document.getElementById('data').textContent);

/** Beyond these limits, the graph takes too long to lay out and the table is too large. */
const MAX = { edges: 300, ends: 300, rows: 2000, characters: 64 };
/** The character width and line height of the monospace font, in pixels. */
const [COLUMN, LINE] = [7.3, 14];

const byId = (id) => document.getElementById(id);
const endNamed = new Map(ends.map((end, index) => [end.name, { ...end, id: `end${index}` }]));
const namespaces = [...new Set(ends.flatMap((end) => end.namespace ?? []))];
const isRuled = ({ rules }) => rules.length > 0;
let chosen;

function html(name, ...children) {
  const element = document.createElement(name);
  element.append(...children);
  return element;
}

function svg(name, attributes, ...children) {
  const element = document.createElementNS('http://www.w3.org/2000/svg', name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

function shorten(text) {
  return text.length > MAX.characters ? `${text.slice(0, MAX.characters - 1)}…` : text;
}

function sizeOf(lines, padding) {
  const columns = Math.max(...lines.map(({ text }) => shorten(text).length));
  return { width: columns * COLUMN + padding, height: lines.length * LINE + padding };
}

function drawLines(lines, { x, y }) {
  return lines.map(({ text, kind = '' }, index) =>
    svg('text', { x, y: y + (index - (lines.length - 1) / 2) * LINE, class: kind }, shorten(text)),
  );
}

function drawBox({ x, y, width, height }, rx) {
  return svg('rect', { x: x - width / 2, y: y - height / 2, width, height, rx });
}

function drawEnd(box) {
  const { name, namespace, members = [] } = box.end;
  const classes = ['end', namespace ? '' : 'beyond', name === chosen ? 'chosen' : ''].join(' ');
  const element = svg(
    'g',
    { class: classes, role: 'button', tabindex: 0, 'aria-label': name },
    svg('title', {}, [...new Set([name, ...members.slice(0, 20)])].join('\n')),
    drawBox(box, namespace ? 4 : 16),
    ...drawLines(box.lines, box),
  );
  // The golden angle keeps neighbouring hues apart.
  element.style.setProperty('--hue', 210 + 137.5 * namespaces.indexOf(namespace));
  const choose = () => {
    chosen = name === chosen ? undefined : name;
    render();
  };
  element.addEventListener('click', choose);
  element.addEventListener('keydown', ({ key }) => key === 'Enter' && choose());
  return element;
}

/** A curve from the first point to the last. The others are control points. */
function curveThrough([first, ...rest]) {
  const bends = rest.map(({ x, y }, index) => {
    const next = rest[index + 1];
    return next ? `Q${x},${y} ${(x + next.x) / 2},${(y + next.y) / 2}` : `L${x},${y}`;
  });
  return `M${first.x},${first.y} ${bends.join(' ')}`;
}

function drawEdge(edge) {
  const { from, to, lines, points, ruled } = edge;
  return svg(
    'g',
    { class: ruled ? 'edge' : 'edge unruled', 'aria-label': `${from} to ${to}` },
    svg('title', {}, [`${from} → ${to}`, ...lines.map(({ text }) => text)].join('\n')),
    svg('path', { d: curveThrough(points), 'marker-end': 'url(#arrow)' }),
    drawBox(edge, 4),
    ...drawLines(lines, edge),
  );
}

/** One edge for each pair of ends. */
function edgesOf(shown) {
  const edges = new Map();
  for (const { from, to, ports, rules } of shown) {
    const key = `${from}\n${to}`;
    const edge = edges.get(key) ?? { from, to, lines: [], ruled: false };
    edge.lines.push({ text: ports, kind: 'ports' });
    // A rule's kind gets a line of its own, to keep the graph narrow.
    const parts = rules.flatMap(({ name }) => name.split(/ (.*)/s, 2));
    edge.lines.push(...parts.map((text) => ({ text, kind: 'faint' })));
    edge.ruled ||= rules.length > 0;
    edges.set(key, edge);
  }
  return [...edges.values()];
}

function layOut(names, edges) {
  const graph = new dagre.graphlib.Graph();
  graph.setGraph({
    rankdir: 'LR',
    nodesep: 30,
    edgesep: 16,
    ranksep: 44,
    marginx: 16,
    marginy: 16,
  });
  for (const end of [...names].map((name) => endNamed.get(name))) {
    const { id, name, namespace } = end;
    const lines = namespace
      ? [{ text: namespace, kind: 'faint' }, { text: name.slice(namespace.length + 1) }]
      : [{ text: name }];
    graph.setNode(id, { end, lines, ...sizeOf(lines, 16) });
  }
  for (const edge of edges) {
    const [from, to] = [edge.from, edge.to].map((name) => endNamed.get(name).id);
    graph.setEdge(from, to, { ...edge, ...sizeOf(edge.lines, 0), labelpos: 'c' });
  }
  dagre.layout(graph);
  return graph;
}

function drawGraph(names, edges) {
  const graph = layOut(names, edges);
  const { width, height } = graph.graph();
  const size = { markerWidth: 10, markerHeight: 10, markerUnits: 'userSpaceOnUse' };
  const arrow = { id: 'arrow', refX: 10, refY: 5, orient: 'auto', ...size };
  for (const [key, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` }))
    byId('graph').setAttribute(key, value);
  byId('graph').replaceChildren(
    svg('marker', arrow, svg('path', { d: 'M0,1 L10,5 L0,9 z' })),
    ...graph.edges().map((id) => drawEdge(graph.edge(id))),
    ...graph.nodes().map((id) => drawEnd(graph.node(id))),
  );
}

function drawRow({ from, to, ports, rules }) {
  const cited = rules.map(({ name, place = '' }) => html('div', name, ' ', html('small', place)));
  const why = html('td', ...(cited.length > 0 ? cited : [html('small', 'no rule needed')]));
  return html('tr', ...[from, to, ports].map((text) => html('td', text)), why);
}

function render() {
  const namespace = byId('namespace').value;
  const isInside = (name) => !namespace || endNamed.get(name).namespace === namespace;
  const listed = connections.filter(({ from, to }) =>
    chosen ? from === chosen || to === chosen : isInside(from) || isInside(to),
  );
  const edges = edgesOf(byId('unruled').checked ? listed : listed.filter(isRuled));
  const own = ends.filter((end) => end.namespace && isInside(end.name)).map(({ name }) => name);
  const names = new Set([
    ...(chosen ? [chosen] : own),
    ...edges.flatMap(({ from, to }) => [from, to]),
  ]);
  const isTooLarge = edges.length > MAX.edges || names.size > MAX.ends;

  if (isTooLarge || names.size === 0) byId('graph').replaceChildren();
  else drawGraph(names, edges);
  byId('graph').classList.toggle('fit', byId('fit').checked);
  byId('unruled-count').textContent = listed.length - listed.filter(isRuled).length;
  byId('rows').replaceChildren(...listed.slice(0, MAX.rows).map(drawRow));
  byId('status').textContent = [
    `${listed.length} of ${connections.length} connections.`,
    isTooLarge && 'That is too much to draw: choose a namespace.',
    !isTooLarge &&
      (chosen ? `Click ${chosen} again to see the others.` : 'Click an end to see only its own.'),
    listed.length > MAX.rows && `The table has the first ${MAX.rows}.`,
  ]
    .filter(Boolean)
    .join(' ');
}

for (const namespace of namespaces) byId('namespace').append(new Option(namespace));
byId('namespace').addEventListener('change', () => {
  chosen = undefined;
  render();
});
for (const id of ['unruled', 'fit']) byId(id).addEventListener('change', render);
byId('notes').textContent = notes.join(' ');
render();
