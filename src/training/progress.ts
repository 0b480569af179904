/** Training progress on standard error: a line for each epoch, and on a terminal a bar with the time left. */
import type { EpochReport, Metrics, Recipe, StepReport } from './options';

const stream = () => (typeof process === 'undefined' ? undefined : process.stderr);

export function formatDuration(seconds: number): string {
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole}s`;
  return whole < 3600
    ? `${Math.floor(whole / 60)}m${whole % 60}s`
    : `${Math.floor(whole / 3600)}h${Math.floor(whole / 60) % 60}m`;
}

/** Figures followed by the protocol that gives them their meaning. */
export function formatMetrics({ protocol, ...figures }: Metrics): string {
  const counts = ['users', 'targets', 'examples'];
  const parts = Object.entries(figures).map(
    ([name, value]) => `${name} ${typeof value === 'number' && !counts.includes(name) ? value.toFixed(4) : value}`,
  );
  return `${parts.join('  ')}  (${protocol})`;
}

/** A line on a terminal that is drawn again as work goes on. Anywhere else it writes nothing. */
export class Bar {
  private drawn = 0;

  /** @param share From 0 to 1. */
  draw(share: number, label: () => string): void {
    const terminal = stream();
    const now = performance.now();
    if (!terminal?.isTTY || now - this.drawn < 100) return;
    this.drawn = now;
    const line = `${'█'.repeat(Math.floor(20 * share)).padEnd(20, '░')} ${label()}`;
    terminal.write(`\r${line.slice(0, (terminal.columns || 80) - 1)}\x1b[K`);
  }

  clear(): void {
    if (this.drawn > 0) stream()?.write('\r\x1b[K');
    this.drawn = 0;
  }
}

const isShown = (wanted?: boolean) => wanted ?? Boolean(stream()?.isTTY);

/** Says what was chosen for a pretrained model. */
export function announce(wanted: boolean | undefined, recipe: Recipe): void {
  const parts = Object.entries(recipe).map(([name, value]) => `${name} ${value}`);
  if (isShown(wanted)) console.error(`fine-tuning with ${parts.join(', ')}`);
}

export class Progress {
  private readonly started = performance.now();
  private readonly enabled: boolean;
  private readonly bar = new Bar();

  /** @param mayStopEarly Whether `lastStep` is only an upper bound. */
  constructor(
    wanted: boolean | undefined,
    private readonly firstStep: number,
    private readonly lastStep: () => number,
    private readonly mayStopEarly: boolean,
  ) {
    this.enabled = isShown(wanted);
  }

  step({ step, epoch, loss }: StepReport): void {
    if (!this.enabled) return;
    const label = () =>
      `epoch ${epoch}  step ${step}/${this.lastStep()}  loss ${loss.toFixed(4)}  ${this.timeLeft(step)}`;
    this.bar.draw(Math.min(1, step / this.lastStep()), label);
  }

  epoch({ epoch, step, loss, seconds, validation }: EpochReport): void {
    if (!this.enabled) return;
    this.clear();
    const line = `epoch ${epoch}  loss ${loss.toFixed(4)}  ${seconds.toFixed(1)}s  ${this.timeLeft(step)}`;
    console.error(validation ? `${line}  validation ${formatMetrics(validation)}` : line);
  }

  clear(): void {
    this.bar.clear();
  }

  private timeLeft(step: number): string {
    const perStep = (performance.now() - this.started) / 1000 / Math.max(1, step - this.firstStep);
    return `${this.mayStopEarly ? 'at most ' : ''}${formatDuration(perStep * Math.max(0, this.lastStep() - step))} left`;
  }
}
