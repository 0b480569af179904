import { ByLayer } from '../../../layers/sada/features';

/** A context that `SADA.absorb` has read. It can be used any number of times, and using it does not change it. */
export class SADAMemory {
  /** @internal */
  readonly layers = new ByLayer();
  /** The length of the context. */
  readonly tokens: number;
  /** @internal Stands for the adapters' weights as they were. */
  readonly madeBy: symbol;

  /** @internal */
  constructor(tokens: number, madeBy: symbol) {
    this.tokens = tokens;
    this.madeBy = madeBy;
  }

  /** The same for a context of any length. */
  get bytes(): number {
    return this.layers.bytes;
  }

  dispose(): void {
    this.layers.dispose();
  }
}
