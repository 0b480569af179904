/**
 * Matrix products in workgroup memory, for 64 lanes. There are two tiles of 32 × 32, `A` and `B`. Each lane keeps one
 * 4 × 4 block of a result in registers: the one at block row `lane / 8` and block column `lane % 8`. A block is a
 * `mat4x4f` whose `[i]` is row i, so WGSL's products, which go by columns, are written in reverse order.
 */
export const tileSize = 32;

const tile = (name: string) => `
  var<workgroup> tile${name}: array<vec4f, 288>;
  fn block${name}(r: i32, c: i32) -> mat4x4f {
    let at = r * 9 + c;
    return mat4x4f(tile${name}[at], tile${name}[at + 72], tile${name}[at + 144], tile${name}[at + 216]);
  }`;

// A row of blocks is padded from 8 to 9, so that neither direction meets bank conflicts.
export const tileCode = `
  const TILE = ${tileSize};
  const FOUR = vec4i(0, 1, 2, 3);
  ${tile('A')}
  ${tile('B')}
  fn placeInTile(lane: i32, i: i32) -> i32 { return i * 72 + lane / 8 * 9 + lane % 8; }
  fn storeA(block: mat4x4f, lane: i32) {
    for (var i = 0; i < 4; i++) { tileA[placeInTile(lane, i)] = block[i]; }
  }
  ${[
    ['productABt', 'transpose(blockB(lane % 8, d)) * blockA(lane / 8, d)'],
    ['productAB', 'blockB(d, lane % 8) * blockA(lane / 8, d)'],
    ['productAtB', 'blockB(d, lane % 8) * transpose(blockA(d, lane / 8))'],
  ]
    .map(
      ([name, term]) => `
      /** This lane's block of the product over the first \`depth\` entries. It waits for the tiles, then frees them. */
      fn ${name}(depth: i32, lane: i32) -> mat4x4f {
        workgroupBarrier();
        var sum = mat4x4f();
        for (var d = 0; d * 4 < min(depth, TILE); d++) { sum += ${term}; }
        workgroupBarrier();
        return sum;
      }`,
    )
    .join('')}`;

/**
 * Defines `fn load_SOURCE(first: i32, lane: i32)`, which fills a tile with the 32 columns from `first` on, and zeros
 * past the edges.
 * @param row An expression in `r` for the source row of tile row r, or -1.
 */
export function tileLoader(source: string, into: 'A' | 'B', width: string, row: string, name = source): string {
  return `fn load_${name}(first: i32, lane: i32) {
    let columns = first + lane % 8 * 4 + FOUR;
    for (var i = 0; i < 4; i++) {
      let r = lane / 8 * 4 + i;
      let row = ${row};
      var values = vec4f();
      if (row >= 0 && columns.x < ${width}) {
        let at = row * ${width} + min(columns, vec4i(${width} - 1));
        values = select(values, vec4f(${source}[at.x], ${source}[at.y], ${source}[at.z], ${source}[at.w]), columns < vec4i(${width}));
      }
      tile${into}[placeInTile(lane, i)] = values;
    }
  }`;
}

/**
 * Defines `fn store_NAME(block: mat4x4f, first: i32, lane: i32)`, the way back for a result.
 * @param put A statement in `at`, `column` and `value`.
 */
export function blockStorer(name: string, width: string, row: string, put = `${name}[at] = value;`): string {
  return `fn store_${name}(block: mat4x4f, first: i32, lane: i32) {
    for (var i = 0; i < 4; i++) {
      let r = lane / 8 * 4 + i;
      let row = ${row};
      let values = block[i];
      for (var j = 0; j < 4; j++) {
        let column = first + lane % 8 * 4 + j;
        if (row < 0 || column >= ${width}) { break; }
        let at = row * ${width} + column;
        let value = values[j];
        ${put}
      }
    }
  }`;
}
