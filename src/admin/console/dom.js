// Builds elements and brings the page up to date. A string only ever becomes a text node, never markup.

/**
 * @typedef {Node | string | false | null | undefined} Child
 * @typedef {Record<string, string | number | boolean | null | undefined>} Attributes False and null are left out.
 */

// These characters could hide text or reverse the words around them, so they are replaced.
const CONTROL_CHARACTERS = /[^\P{Cc}\t\r\n]|[\u202a-\u202e\u2066-\u2069]/gu;

/**
 * @param {keyof HTMLElementTagNameMap} tag
 * @param {Attributes} attributes A name that starts with "--" sets a CSS variable.
 * @param {...(Child | Child[])} children
 * @returns {HTMLElement}
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children.flat());
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function byId(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`index.html has no ${type.name} #${id}`);
  return element;
}

/**
 * Handles clicks within a container. The listener is on the container, because `update` keeps the old elements and
 * would therefore lose listeners that were attached to new elements.
 * @param {HTMLElement} container
 * @param {Record<string, () => void>} actions The handlers, by the `data-action` of the clicked element.
 */
export function onAction(container, actions) {
  container.addEventListener("click", ({ target }) => {
    const control = target instanceof Element ? target.closest("[data-action]:not([aria-disabled])") : null;
    actions[control?.getAttribute("data-action") ?? ""]?.();
  });
}

/** @returns {boolean} */
export function hasSelection() {
  return getSelection()?.isCollapsed === false;
}

/**
 * Gives `parent` these children by changing only what differs, so that focus, selection and scrolling survive.
 * Elements are matched by `data-key`, or else by kind and order. An element with `data-lingers` is not removed
 * while it holds the focus or the selection. Such an element is marked `data-gone` instead.
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function update(parent, ...children) {
  const selection = hasSelection() ? getSelection() : null;
  const inUse = [document.activeElement, selection?.anchorNode, selection?.focusNode].filter((node) => !!node);
  updateChildren(parent, nodesOf(children.flat()), inUse);
}

/**
 * @param {Element} parent
 * @param {Node[]} models
 * @param {Node[]} inUse
 */
function updateChildren(parent, models, inUse) {
  /** @type {(node: Node) => boolean} */
  const isInUse = (node) => inUse.some((used) => node.contains(used));
  const unmatched = byKey([...parent.childNodes]);
  const wanted = [...byKey(models)].map(([key, model]) => {
    const node = unmatched.get(key);
    unmatched.delete(key);
    if (node) updateNode(node, model, inUse);
    return node ?? model;
  });
  for (const node of unmatched.values()) {
    if (node instanceof Element && node.hasAttribute("data-lingers") && isInUse(node)) {
      node.setAttribute("data-gone", "");
      wanted.splice([...parent.childNodes].indexOf(node), 0, node);
    } else {
      parent.removeChild(node);
    }
  }
  let place = parent.firstChild;
  for (const node of wanted) {
    // A node that is moved loses the focus and the selection, so a node in use stays and the other nodes move.
    if (node === place || isInUse(node)) place = node.nextSibling;
    else parent.insertBefore(node, place);
  }
}

/**
 * @param {Node} node
 * @param {Node} model
 * @param {Node[]} inUse
 */
function updateNode(node, model, inUse) {
  if (node.isEqualNode(model)) return;
  if (!(node instanceof HTMLElement || node instanceof SVGElement) || !(model instanceof Element)) {
    if (!inUse.includes(node)) node.nodeValue = model.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) === value) continue;
    // The content security policy forbids setting the style attribute, but allows setting the property.
    if (name === "style") node.style.cssText = value;
    else node.setAttribute(name, value);
  }
  updateChildren(node, [...model.childNodes], inUse);
}

/**
 * @param {Node[]} nodes
 * @returns {Map<string, Node>}
 */
function byKey(nodes) {
  /** @type {Map<string, number>} */
  const seen = new Map();
  return new Map(nodes.map((node) => {
    const name = `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
    const earlier = seen.get(name) ?? 0;
    seen.set(name, earlier + 1);
    return [`${earlier} ${name}`, node];
  }));
}

/**
 * @template {HTMLElement | SVGElement} T
 * @param {T} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {T}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value === null || value === undefined) continue;
    if (name.startsWith("--")) element.style.setProperty(name, `${value}`);
    else element.setAttribute(name, `${value}`);
  }
  for (const node of nodesOf(children)) element.append(node);
  return element;
}

/**
 * @param {Child[]} children
 * @returns {Node[]}
 */
function nodesOf(children) {
  return children
    .filter((child) => !!child)
    .map((child) => (child instanceof Node ? child : new Text(`${child}`.replace(CONTROL_CHARACTERS, "\ufffd"))));
}
