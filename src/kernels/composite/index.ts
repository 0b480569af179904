/** Registers the composite form of every kernel. */
import './adamw';
import './attention';
import './cauchy';
import './cross-entropy';
import './dropout';
import './indexed-attention';
import './linear';
import './lisa';
import './norm';
import './rotary';
import './rows';
import './sada';
import './selection';
import './tree';
import './tree-means';
import './wasm-gaps';
import './z-order';
