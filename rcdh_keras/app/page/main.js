// Starts the page. The parts draw in this order: first what is known, and last the bar with their failures.
import "./library.js";
import "./results.js";
import "./header.js";
import "./filters.js";
import "./box.js";
import "./query.js";
import "./selection.js";
import "./grid.js";
import "./viewer.js";
import "./review.js";
import "./changes.js";
import "./bar.js";
import { redraw } from "./drawing.js";

redraw();
