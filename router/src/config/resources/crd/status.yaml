# The statuses of our kinds, in the shapes that Gateway API gives to those of routes and policies.

RouteStatus:
  description: What became of the route under each of its parents. `conditions` are true only if they are for all.
  type: object
  properties:
    conditions: {$ref: Conditions}
    parents:
      type: array
      items:
        type: object
        required: [parentRef, controllerName]
        properties:
          parentRef: {$ref: ParentRefSpec}
          controllerName: {type: string}
          conditions: {$ref: Conditions}

PolicyStatus:
  description: What became of the policy on each of its targets. `conditions` are true only if they are for all.
  type: object
  properties:
    conditions: {$ref: Conditions}
    ancestors:
      type: array
      items:
        type: object
        required: [ancestorRef, controllerName]
        properties:
          ancestorRef: {$ref: ParentRefSpec}
          controllerName: {type: string}
          conditions: {$ref: Conditions}

Conditions:
  type: array
  x-kubernetes-list-type: map
  x-kubernetes-list-map-keys: [type]
  items:
    type: object
    required: [type, status, reason, message, lastTransitionTime]
    properties:
      type: {type: string}
      status: {type: string, enum: ["True", "False", Unknown]}
      reason: {type: string}
      message: {type: string}
      lastTransitionTime: {type: string, format: date-time}
      observedGeneration: {type: integer, format: int64}
