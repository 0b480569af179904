/** What keeps a long read from holding the process: it lets timers run, reports how far it is, and can be stopped. */
import { breathe } from '../training/trainer';

/** How much of a prompt has been read, in tokens. */
export interface ReadProgress {
  read: number;
  total: number;
}

/** Unwinds a read whose signal has fired. What was reading is then only good for disposing. */
export class ReadAborted extends Error {}

/** A browser's shortest timer takes 4 ms, so yielding much more often would slow a read down. */
const millisecondsBetweenYields = 20;

export class Pace {
  private yielded = performance.now();

  constructor(
    private readonly aborted: () => boolean,
    private readonly onProgress?: (progress: ReadProgress) => void,
  ) {}

  /**
   * Call between pieces of work that each take a fraction of a second, outside any `tf.tidy`.
   * @throws ReadAborted
   */
  async rest(read: number, total: number): Promise<void> {
    this.onProgress?.({ read: Math.floor(read), total });
    if (performance.now() - this.yielded >= millisecondsBetweenYields) {
      await breathe();
      this.yielded = performance.now();
    }
    if (this.aborted()) throw new ReadAborted();
  }

  /** The pace of one stage of a read, which takes it from `from` to `to` of its `total` tokens. */
  part(from: number, to: number, total: number): Pace {
    return new Pace(this.aborted, ({ read, total: own }) =>
      this.onProgress?.({ read: Math.floor(from + ((to - from) * read) / own), total }),
    );
  }
}
