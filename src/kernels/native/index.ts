/** Registers the `native` backend and its kernels. The addon itself is loaded when the backend is first used. */

import { kernelNames } from '../kernel';
import * as tf from '../tf';
import { NativeBackend } from './backend';
import { nativeForms } from './register';
import './anchor';
import './attention';
import './fused-block';
import './group-scores';
import './lisa';
import './ranking';
import './rows';
import './hstu';
import './sada';
import './selection';
import './stock-index';
import './stock-layout';
import './stock-math';
import './training-step';
import './treeformer';
import './zeta';

export function registerNativeBackend(): void {
  if (tf.findBackendFactory('native')) return;
  for (const config of tf.getKernelsForBackend('cpu')) {
    const inherited = !nativeForms.has(config.kernelName) && !kernelNames.includes(config.kernelName);
    if (inherited) tf.registerKernel({ ...config, backendName: 'native' });
  }
  for (const [kernelName, kernelFunc] of nativeForms)
    tf.registerKernel({ kernelName, backendName: 'native', kernelFunc });
  // Above every stock backend, so that a program which never chooses one gets this.
  tf.registerBackend('native', () => new NativeBackend(), 10);
}
