// Places text beside nodes so that none of it overlaps. What finds no room appears on zooming in.

// How bad it is to cover each thing. A link weighs 1, and one on a route 10.
const [NODE_WEIGHT, TEXT_WEIGHT] = [3, 30];

const ruler = document.createElement("canvas").getContext("2d");

export function textWidth(text, size = 11) {
  ruler.font = `600 ${size}px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

export const shortened = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

/** Tell whether the line from a point toward another runs through a box beside the first. */
function runsThrough([x, y], [toX, toY], box) {
  const length = Math.hypot(toX - x, toY - y) || 1;
  for (let along = 0; along < Math.min(length, box.width + box.height + 20); along += 3) {
    const at = { x: x + ((toX - x) * along) / length, y: y + ((toY - y) * along) / length, width: 0, height: 0 };
    if (overlap(box, at)) return true;
  }
  return false;
}

export class LabelSpace {
  constructor(points, radius, viewport) {
    Object.assign(this, { radius, viewport });
    this.taken = points.filter((point) => viewport.contains(point, -radius))
      .map(([x, y]) => ({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius, weight: NODE_WEIGHT }));
  }

  /**
   * Return a free box beside a point, if there is one. With `needed`, it may cover other things.
   * `lines` leave the point, each `to` somewhere. The box covers as little of their `weight` as it can.
   */
  claim([x, y], width, height, { lines, above = false, needed = false }) {
    if (!this.viewport.contains([x, y])) return null;
    const gap = this.radius + 3;
    const [left, right, top, bottom] = [x - gap - width, x + gap, y - gap - height, y + gap];
    const vertical = [[x - width / 2, bottom], [x - width / 2, top]];
    const corners = [
      ...(above ? vertical.reverse() : vertical), [right, y - height / 2], [left, y - height / 2],
      [x, top], [x - width, top], [x, bottom], [x - width, bottom],
    ];
    const boxes = corners.map(([x, y]) => ({ x, y, width, height }))
      .filter((box) => this.viewport.contains([box.x, box.y]) && this.viewport.contains([box.x + width, box.y + height]));
    const choices = boxes.flatMap((box) => {
      const hidden = this.taken.filter((other) => overlap(box, other));
      if (hidden.length && !needed) return [];
      const crossed = lines.filter(({ to }) => runsThrough([x, y], to, box));
      return { box, covers: [...hidden, ...crossed].reduce((sum, { weight }) => sum + weight, 0) };
    });
    const box = choices.sort((a, b) => a.covers - b.covers)[0]?.box;
    if (box) this.taken.push({ ...box, weight: TEXT_WEIGHT });
    return box;
  }
}
