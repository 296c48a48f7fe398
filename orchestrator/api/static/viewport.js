// Which part of the layout is on screen. Marks and text keep their size, so zooming makes room.

const MARGIN = { x: 64, top: 72, bottom: 44 };
const MOST_STRETCH = 1.8;
const WIDEST_SPACING = 110;

export class Viewport {
  constructor(element, changed) {
    Object.assign(this, { element, changed, extent: [0, 0], zoom: 1, shift: [0, 0], size: [0, 0] });
    new ResizeObserver(([{ contentRect }]) => {
      this.size = [contentRect.width, contentRect.height];
      changed();
    }).observe(element.parentElement);
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.#drag(event));
  }

  /** Pixels to one unit of the layout, across and down. */
  get scale() {
    const room = [this.size[0] - 2 * MARGIN.x, this.size[1] - MARGIN.top - MARGIN.bottom];
    const fit = room.map((pixels, axis) => Math.min(WIDEST_SPACING, Math.max(pixels, 50) / (this.extent[axis] || 1)));
    return fit.map((each) => Math.min(each, MOST_STRETCH * Math.min(...fit)) * this.zoom);
  }

  get #middle() {
    return [this.size[0] / 2, (this.size[1] + MARGIN.top - MARGIN.bottom) / 2];
  }

  project(point) {
    const { scale } = this;
    return this.#middle.map((middle, axis) => middle + this.shift[axis] + (point[axis] - this.extent[axis] / 2) * scale[axis]);
  }

  contains([x, y], margin = 0) {
    return x >= margin && y >= margin && x <= this.size[0] - margin && y <= this.size[1] - margin;
  }

  fit() {
    Object.assign(this, { zoom: 1, shift: [0, 0] });
    this.changed();
  }

  zoomBy(factor, around = this.#middle) {
    const zoom = Math.min(12, Math.max(1, this.zoom * factor));
    const offsets = this.#middle.map((middle, axis) => around[axis] - middle);
    this.shift = offsets.map((offset, axis) => offset - ((offset - this.shift[axis]) * zoom) / this.zoom);
    this.zoom = zoom;
    if (zoom === 1) this.fit();
    else this.changed();
  }

  /** Bring a point on screen to the middle, if it is out of sight. */
  reveal(point) {
    if (this.contains(point, 30)) return;
    this.shift = this.#middle.map((middle, axis) => this.shift[axis] + middle - point[axis]);
    this.changed();
  }

  #wheel(event) {
    event.preventDefault();
    const box = this.element.getBoundingClientRect();
    this.zoomBy(Math.exp(-event.deltaY / (event.deltaMode ? 15 : 400)), [event.clientX - box.x, event.clientY - box.y]);
  }

  #drag(start) {
    const from = this.shift;
    const dragging = new AbortController();
    const { signal } = dragging;
    addEventListener("pointermove", (event) => {
      const moved = [event.clientX - start.clientX, event.clientY - start.clientY];
      if (this.shift === from && Math.hypot(...moved) < 4) return; // still a click
      this.shift = from.map((each, axis) => each + moved[axis]);
      this.changed();
    }, { signal });
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => dragging.abort(), { signal });
  }
}
