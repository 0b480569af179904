/** Registers the WGSL form of every kernel. No shader is compiled until it is first run. */
import './norm';
import './rotary';
