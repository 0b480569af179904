// Where setup-peer.mjs puts its Python environment, for it and for whatever runs that Python.
const { homedir } = require('node:os');
const { join } = require('node:path');

const { LONGSPAN_CACHE, XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
const cache = LONGSPAN_CACHE || join(XDG_CACHE_HOME || LOCALAPPDATA || join(homedir(), '.cache'), 'longspan');
const folder = join(cache, 'python');

module.exports = {
  torch: 'torch==2.13.0',
  folder,
  python: process.platform === 'win32' ? join(folder, 'Scripts', 'python.exe') : join(folder, 'bin', 'python'),
};
