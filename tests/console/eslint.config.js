import js from "@eslint/js";
import jsdoc from "eslint-plugin-jsdoc";

const message = "Text must stay text: build elements with dom.js.";
const MARKUP_SINKS = [
  "innerHTML", "outerHTML", "insertAdjacentHTML", "setHTML", "setHTMLUnsafe", "parseHTMLUnsafe", "srcdoc",
  "createContextualFragment", "DOMParser", "parseFromString", "execCommand", "write", "writeln",
].join("|");

export default [
  js.configs.recommended,
  {
    plugins: { jsdoc },
    linterOptions: { noInlineConfig: true },
    rules: {
      "no-restricted-syntax": [
        "error",
        { selector: `Identifier[name=/^(${MARKUP_SINKS})$/]`, message },
        { selector: `Literal[value=/^(${MARKUP_SINKS})$/]`, message },
        { selector: "ImportDeclaration[source.value!=/^\\W{2}\\w+\\.js$/]", message: "Import only ./NAME.js." },
      ],
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-new-func": "error",
      "no-script-url": "error",
      // tsc knows the browser's names.
      "no-undef": "off",
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
      "eqeqeq": "error",
      "max-len": ["error", 120],
      "quotes": ["error", "double"],
      "semi": "error",
      "jsdoc/check-param-names": ["error", { checkDestructured: false }],
      "jsdoc/require-param-type": "error",
      "jsdoc/require-returns": "error",
      "jsdoc/require-returns-type": "error",
    },
  },
];
