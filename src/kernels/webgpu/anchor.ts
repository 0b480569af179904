import { attendTwice } from '../composite/anchor';
import { PeakedAttention } from '../definitions/anchor';
import { webgpu } from './register';

// Both passes are the shader of IndexedAttention.
webgpu(PeakedAttention, attendTwice);
