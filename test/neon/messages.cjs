// Values over a pipe, each after its length, with blocking reads and writes.
const { readSync, writeFileSync } = require('node:fs');
const { deserialize, serialize } = require('node:v8');

function read(pipe, size) {
  const bytes = Buffer.alloc(size);
  for (let at = 0; at < size; ) {
    const count = readSync(pipe, bytes, at, size - at, null);
    if (count === 0) return undefined;
    at += count;
  }
  return bytes;
}

/** The next value, or undefined once the other side has gone. */
exports.receive = (pipe) => {
  const length = read(pipe, 4);
  return length && deserialize(read(pipe, length.readUInt32LE()));
};

exports.send = (pipe, value) => {
  const bytes = serialize(value);
  writeFileSync(pipe, Buffer.concat([Buffer.from(Uint32Array.of(bytes.length).buffer), bytes]));
};
