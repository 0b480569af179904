/** Registers the WGSL form of every kernel. No shader is compiled until it is first run. */
import './adamw';
import './attention';
import './attention-grad';
import './cauchy';
import './cross-entropy';
import './dropout';
import './linear';
import './lisa-attention';
import './lisa-quantize';
import './norm';
import './rotary';
import './rows';
import './selection';
import './z-order';
import './zeta-mean';
import './sada';
