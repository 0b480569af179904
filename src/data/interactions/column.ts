/** A list of numbers that grows in blocks, so that growing copies nothing and leaves no garbage. */

const BLOCK_BITS = 16;
const BLOCK_ROWS = 2 ** BLOCK_BITS;

export class Column<Values extends Int32Array | Float64Array> {
  private blocks: Values[] = [];

  constructor(private readonly Values: new (length: number) => Values) {}

  get isEmpty(): boolean {
    return this.blocks.length === 0;
  }

  get(row: number): number {
    return this.blocks[row >>> BLOCK_BITS][row & (BLOCK_ROWS - 1)];
  }

  set(row: number, value: number): void {
    while (row >>> BLOCK_BITS >= this.blocks.length) this.blocks.push(new this.Values(BLOCK_ROWS));
    this.blocks[row >>> BLOCK_BITS][row & (BLOCK_ROWS - 1)] = value;
  }

  /** Empties the first `size` rows into one array, each to the position that `places` has for it. */
  drain(size: number, places: Column<Int32Array>): Values {
    const values = new this.Values(size);
    for (let row = 0; row < size; row++) values[places.get(row)] = this.get(row);
    this.blocks = [];
    return values;
  }
}
