// Places text beside nodes so that none of it overlaps. What finds no room appears on zooming in.

const ruler = document.createElement("canvas").getContext("2d");

export function textWidth(text, size = 11) {
  ruler.font = `600 ${size}px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

export const shortened = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

export class LabelSpace {
  constructor(points, radius, viewport) {
    Object.assign(this, { radius, viewport });
    this.taken = points.filter((point) => viewport.contains(point, -radius))
      .map(([x, y]) => ({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius }));
  }

  /** Return a free box beside a point, or null. With `needed`, take one even if none is free. */
  claim([x, y], width, height, { above = false, needed = false } = {}) {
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
    const box = boxes.find((each) => !this.taken.some((other) => overlap(each, other))) ?? (needed ? boxes[0] : null);
    if (box) this.taken.push(box);
    return box;
  }
}
