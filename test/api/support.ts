/** What the tests of models share. */
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { beforeEach, expect, onTestFinished } from 'vitest';
import { useBackend } from '../../src';

/** A new folder that is removed after the test. */
export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

const owned = [];

function disposeOwned() {
  for (const holder of owned.splice(0)) holder.dispose();
}

/** Disposes a model or decoder after the test. */
export function own(holder) {
  owned.push(holder);
  return holder;
}

/** Starts each test on `backend`, and fails it if it leaves a tensor that was not given to `own`. */
export function checkTensors(backend = 'auto') {
  beforeEach(async () => {
    await useBackend(backend);
    disposeOwned(); // of an earlier file in this process that did not check
    const before = tf.memory().numTensors;
    return () => {
      disposeOwned();
      expect(tf.memory().numTensors, 'tensors left over').toBe(before);
    };
  });
}

export const weightsOf = (model) =>
  Object.fromEntries([...model.weights].map(([name, variable]) => [name, [...variable.dataSync()]]));

export const flatWeights = (model) => Object.values(weightsOf(model)).flat();

export function editJson(folder, name, edit) {
  const path = join(folder, name);
  const json = JSON.parse(readFileSync(path, 'utf8'));
  edit(json);
  writeFileSync(path, JSON.stringify(json));
}

/** Ids that repeat with a period of 7, which a tiny model learns in a few steps. */
export const cycle = (length) => Array.from({ length }, (_, i) => [3, 1, 4, 5, 9, 2, 6][i % 7]);
