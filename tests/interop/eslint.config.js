const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  { ignores: ["target/"] },
  js.configs.recommended,
  { files: ["tests/**/*.js"], languageOptions: { globals: globals.node, sourceType: "commonjs" } },
  { files: ["examples/**/*.js"], languageOptions: { globals: globals.browser } },
];
