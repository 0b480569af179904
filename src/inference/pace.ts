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
  /** @param clock Shared by the parts of a read, each of which may be too short to yield by its own. */
  constructor(
    private readonly aborted: () => boolean = () => false,
    private readonly onProgress?: (progress: ReadProgress) => void,
    private readonly clock = { yielded: performance.now() },
  ) {}

  /**
   * Call between pieces of work that each take a fraction of a second, outside any `tf.tidy`.
   * @throws ReadAborted
   */
  async rest(read: number, total: number): Promise<void> {
    this.onProgress?.({ read: Math.floor(read), total });
    if (performance.now() - this.clock.yielded >= millisecondsBetweenYields) {
      await breathe();
      this.clock.yielded = performance.now();
    }
    if (this.aborted()) throw new ReadAborted();
  }

  /** The pace of work that reads no more of the prompt, and so reports nothing. */
  silent(): Pace {
    return new Pace(this.aborted, undefined, this.clock);
  }

  /** The pace of one stage of a read, which takes it from `from` to `to` of its `total` tokens. */
  part(from: number, to: number, total: number): Pace {
    const report = ({ read, total: own }: ReadProgress) =>
      this.onProgress?.({ read: Math.floor(from + ((to - from) * read) / own), total });
    return new Pace(this.aborted, report, this.clock);
  }
}
