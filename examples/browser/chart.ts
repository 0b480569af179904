/** The loss at each step, as a line that grows. */
const margin = { left: 40, right: 16, top: 10, bottom: 24 };

function shape(tag: string, attributes: Record<string, string | number>, text = ''): SVGElement {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.textContent = text;
  return node;
}

/** About five round numbers from 0, the last of which is at least `most`. */
function ticks(most: number, smallestGap: number): number[] {
  const power = 10 ** Math.floor(Math.log10(most / 5));
  const gap = Math.max(smallestGap, power * ([1, 2, 5].find((factor) => 7 * factor * power >= most) ?? 10));
  return Array.from({ length: Math.ceil(most / gap) + 1 }, (_, i) => Number((i * gap).toPrecision(3)));
}

export class Chart {
  private losses: number[] = [];
  private frame = 0;

  constructor(private readonly svg: SVGSVGElement) {
    new ResizeObserver(() => this.schedule()).observe(svg);
  }

  add(loss: number): void {
    this.losses.push(loss);
    this.schedule();
  }

  clear(): void {
    this.losses = [];
    this.schedule();
  }

  private schedule(): void {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.svg.replaceChildren(...this.shapes());
    });
  }

  private shapes(): SVGElement[] {
    const { losses } = this;
    const { width, height } = this.svg.getBoundingClientRect();
    const centred = { 'text-anchor': 'middle' };
    if (losses.length === 0) {
      return [shape('text', { x: width / 2, y: height / 2, ...centred }, 'Press Train to see the loss at each step.')];
    }
    const last = Math.max(5, losses.length);
    const levels = ticks(
      losses.reduce((a, b) => Math.max(a, b), 0.1),
      0,
    );
    const x = (step: number) => margin.left + (step / last) * (width - margin.left - margin.right);
    const y = (loss: number) =>
      height - margin.bottom - (loss / Math.max(...levels)) * (height - margin.top - margin.bottom);
    const stride = Math.ceil(losses.length / (2 * width));
    const points = losses.flatMap((loss, i) =>
      i % stride === 0 ? `${x(i + 1).toFixed(1)},${y(loss).toFixed(1)}` : [],
    );
    return [
      ...levels.flatMap((level) => [
        shape('line', { x1: x(0), x2: x(last), y1: y(level), y2: y(level) }),
        shape('text', { x: margin.left - 10, y: y(level) + 4, 'text-anchor': 'end' }, String(level)),
      ]),
      ...ticks(last, 1)
        .filter((step) => step <= last)
        .map((step) => shape('text', { x: x(step), y: height - 4, ...centred }, String(step))),
      shape('polyline', { points: points.join(' ') }),
      shape('circle', { cx: x(losses.length), cy: y(losses[losses.length - 1]), r: 3.5 }),
    ];
  }
}
