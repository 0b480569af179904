/** Ends a stream of text at the first of some strings, holding back what may yet turn out to begin one. */
export class StopStrings {
  found = false;
  private held = '';

  constructor(private readonly stops: readonly string[]) {}

  /** The text that is now known to come before any stop. */
  push(text: string): string {
    if (this.found) return '';
    const all = this.held + text;
    const starts = this.stops.map((stop) => all.indexOf(stop)).filter((at) => at >= 0);
    this.found = starts.length > 0;
    let end = this.found ? Math.min(...starts) : 0;
    while (!this.found && end < all.length && !this.stops.some((stop) => stop.startsWith(all.slice(end)))) end++;
    this.held = this.found ? '' : all.slice(end);
    return all.slice(0, end);
  }

  /** Call at the end, for what is still held. */
  flush(): string {
    return this.held;
  }
}
