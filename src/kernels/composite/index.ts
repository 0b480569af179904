/** Registers the composite form of every kernel. */
import './adamw';
import './attention';
import './cross-entropy';
import './dropout';
import './linear';
import './norm';
import './rotary';
import './rows';
import './wasm-gaps';
