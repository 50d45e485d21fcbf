// `cargo xtask lint` installs ESLint outside the source tree, and names that folder in NODE_PATH.

import { createRequire } from "node:module";

const { configs } = createRequire(import.meta.url)("@eslint/js");

export default [
  configs.recommended,
  { languageOptions: { globals: { Buffer: "readonly", console: "readonly", process: "readonly" } } },
];
